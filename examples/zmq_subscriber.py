#!/usr/bin/env python3
"""Print the bearings that zmq_publisher.grc sends.

Usage: zmq_subscriber.py [ADDRESS]
"""

import contextlib
import sys

import pmt
import zmq

address = sys.argv[1] if len(sys.argv) > 1 else "tcp://127.0.0.1:5555"

with contextlib.suppress(KeyboardInterrupt), zmq.Context() as context, context.socket(zmq.SUB) as socket:
    try:
        socket.connect(address)
    except zmq.ZMQError as error:
        sys.exit(f"cannot connect to {address}: {error.strerror}. An address looks like tcp://127.0.0.1:5555")
    socket.subscribe(b"")
    print(f"Listening to {address}. Ctrl-C stops.", file=sys.stderr)
    while True:
        message = pmt.deserialize_str(socket.recv())
        if pmt.is_pdu(message):  # from the doa port
            report = pmt.to_python(pmt.car(message))
            fields = [f"{angle:+.1f}" for angle in report["angles_deg"]] + report["flags"]
        else:  # from the status port
            report = pmt.to_python(message)
            fields = [report["reason"]]
        print(f"sample {report['offset']}:", *fields, flush=True)

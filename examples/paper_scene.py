"""The paper's scene, without a GUI: 40 elements and 25 snapshots resolve four sources 2.4 degrees apart."""

import numpy as np
import pmt
from gnuradio import blocks, gr, mskai

CHANNEL_COUNT, SNAPSHOT_COUNT, FRAME_COUNT, SNR_DB = 40, 25, 8, 6
ANGLES_DEG = [10.2, 12.6, 15.0, 17.4]


def estimate_angles(**options: object) -> np.ndarray:
    """Run the flowgraph, and return the estimated angles in degrees, with one row per frame."""
    top = gr.top_block()
    array = mskai.ula_source(CHANNEL_COUNT, ANGLES_DEG, SNR_DB, seed=1)
    estimator = mskai.doa_estimator(CHANNEL_COUNT, SNAPSHOT_COUNT, len(ANGLES_DEG), **options)
    message_sink = blocks.message_debug()
    for channel in range(CHANNEL_COUNT):
        top.connect(
            (array, channel), blocks.head(gr.sizeof_gr_complex, FRAME_COUNT * SNAPSHOT_COUNT), (estimator, channel)
        )
    top.msg_connect(estimator, "doa", message_sink, "store")
    top.run()
    return np.array(
        [
            pmt.f32vector_elements(pmt.cdr(message_sink.get_message(index)))
            for index in range(message_sink.num_messages())
        ]
    )


def print_angles(title: str, rows: np.ndarray) -> None:
    """Print `title`, and then one line of angles per row."""
    print(title)
    for row in rows:
        print("".join(f"{angle:8.2f}" for angle in row))


if __name__ == "__main__":
    print_angles(f"True angles in degrees, each source at {SNR_DB} dB", np.array([ANGLES_DEG]))
    for name, options in [
        ("MS-KAI-ESPRIT", {}),
        ("With forward_backward and refine", {"forward_backward": True, "refine": True}),
    ]:
        estimates = estimate_angles(**options)
        print_angles(f"\n{name}: RMS error {np.sqrt(np.mean((estimates - ANGLES_DEG) ** 2)):.3f} degrees", estimates)

id: mskai_doa_log
label: DOA Log
category: '[MS-KAI DOA]'
flags: [python]

parameters:
- id: path
  label: File
  dtype: file_save
  default: bearings.jsonl
- id: format
  label: Format
  dtype: string
  default: auto
  options: [auto, jsonl, csv]
  option_labels: [From the file name, JSON Lines, CSV]
  hide: ${ 'part' if format == 'auto' else 'none' }
- id: only_transmissions
  label: Only Transmissions
  dtype: bool
  default: 'False'
  options: ['False', 'True']
  option_labels: ['No', 'Yes']
  hide: ${ 'none' if only_transmissions else 'part' }

inputs:
- domain: message
  id: doa
  optional: true
- domain: message
  id: status
  optional: true

asserts:
- |-
  ${ len(path) > 0  # Set File to a name or path, such as bearings.csv or bearings.jsonl. }
- |-
  ${ format in ('auto', 'jsonl', 'csv')  # Set Format to one of the listed values, or to a variable that holds 'auto', 'jsonl' or 'csv'. }
- ${ 'mskai' not in globals() or mskai._review_dialog() }

templates:
  imports: from gnuradio import mskai
  make: mskai.doa_log(path=${path}, format=${format}, only_transmissions=${only_transmissions})

documentation: |-
  Appends doa and status messages to a file as they arrive. Connect doa from the estimator, a station or a tracker. Also connect status to record the frames without a bearing.

  Most users set:
    File: for example bearings.csv for a spreadsheet, or bearings.jsonl for a program. The block creates the file or appends to it. A relative path starts at the working directory of the flowgraph.
    Format: JSON Lines has one line for each message, with all its keys. CSV has one row for each source or status. "From the file name" selects CSV if the name ends in .csv, and otherwise JSON Lines.
    Only Transmissions: log only one record for each transmission, from the status of a DOA Tracker. Otherwise one continuous signal fills about 600 MB in a night.

  To list the transmissions in a log, run: mskai summary bearings.jsonl

  If the file is not a log, or another DOA Log is writing to it, the flowgraph does not start and the file is not modified.

  If the disk is full, the flowgraph continues. The block logs an error, buffers up to 16 MiB of records in memory, and writes them when space is available.

file_format: 1

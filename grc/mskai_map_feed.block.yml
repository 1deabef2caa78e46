id: mskai_map_feed
label: DOA Map Feed
category: '[MS-KAI DOA]'
flags: [python]

parameters:
- id: station_name
  label: Station Name
  dtype: string
  default: Station 1
- id: http
  label: HTTP Address
  dtype: string
  default: 127.0.0.1:8081
  hide: ${ 'none' if http else 'part' }
- id: tiles
  label: Street Map
  dtype: string
  default: https://tile.openstreetmap.org/{z}/{x}/{y}.png
  hide: ${ 'part' if http else 'all' }
- id: allowed_hosts
  label: Allowed Hosts
  dtype: string
  default: ''
  hide: ${ 'all' if not http else 'none' if allowed_hosts else 'part' }
- id: resume_log
  label: Resume From Log
  dtype: file_open
  default: ''
  hide: ${ 'none' if resume_log else 'part' }
- id: resume_s
  label: Resume Last (s)
  dtype: real
  default: '3600'
  hide: ${ 'part' if resume_log else 'all' }
- id: relative
  label: Relative Bearings
  category: Programs
  dtype: bool
  default: 'False'
  options: ['False', 'True']
  option_labels: ['No', 'Yes']
  hide: ${ 'all' if not http else 'none' if relative else 'part' }
- id: max_age_s
  label: Max Age (s)
  category: Programs
  dtype: real
  default: '3'
  hide: ${ 'part' if max_age_s == 3 else 'none' }
- id: cot
  label: CoT URL
  category: TAK
  dtype: string
  default: ''
  hide: ${ 'none' if cot else 'part' }
- id: cot_certificate
  label: Client Certificate
  category: TAK
  dtype: file_open
  default: ''
  hide: ${ 'part' if str(cot).startswith('tls://') or cot_certificate else 'all' }
- id: cot_truststore
  label: Truststore
  category: TAK
  dtype: file_open
  default: ''
  hide: ${ 'part' if str(cot).startswith('tls://') or cot_truststore else 'all' }
- id: cot_password
  label: Certificate Password
  category: TAK
  dtype: string
  default: atakatak
  hide: ${ 'part' if str(cot).startswith('tls://') else 'all' }
- id: cot_server_name
  label: Server Name
  category: TAK
  dtype: string
  default: ''
  hide: ${ 'part' if str(cot).startswith('tls://') else 'all' }
- id: range_m
  label: Wedge Length (m)
  category: TAK
  dtype: real
  default: 10e3
  hide: ${ 'part' if cot else 'all' }

inputs:
- domain: message
  id: doa
  optional: true
- domain: message
  id: status
  optional: true
- domain: message
  id: fix
  optional: true

asserts:
- |-
  ${ 0 < len(station_name.strip()) <= 200  # Set Station Name to a text of 1 to 200 characters, such as your call sign. }
- |-
  ${ http in ('', 'None') or (':' in http[1:] and '/' not in http and 0 <= int(http.rpartition(':')[2]) < 65536)  # Give HTTP Address as a host and a port, as in 127.0.0.1:8081, or leave it empty for no server. }
- |-
  ${ cot in ('', 'None') or (cot.startswith(('udp://', 'tcp://', 'tls://')) and ':' in cot[7:] and 0 < int(cot.rpartition(':')[2]) < 65536)  # Set CoT URL to an address such as udp://192.168.1.20:4242, tcp://192.168.1.2:8087 or tls://takserver:8089, or leave it empty to send nothing. }
- |-
  ${ tiles.lower() in ('', 'none') or tiles.lower().endswith('.mbtiles') or (tiles.startswith(('http://', 'https://')) and tiles.count(chr(123)) >= 3)  # Give Street Map as a tile URL with z, x and y in braces or as an .mbtiles file, or leave it empty for no street map. }
- |-
  ${ not cot.startswith(('udp://', 'tcp://')) or not (cot_certificate or cot_truststore)  # Start CoT URL with tls://, or leave Client Certificate and Truststore empty. }
- |-
  ${ 0.1 <= max_age_s <= 3600  # Set Max Age to a number of seconds from 0.1 to 3600. }
- |-
  ${ 1 <= range_m <= 1e6  # Set Wedge Length to a number of metres from 1 to 1e6. }
- |-
  ${ 0 <= resume_s <= 1e9  # Set Resume Last to a number of seconds from 0 to 1e9. }
- ${ 'mskai' not in globals() or mskai._review_dialog() }

templates:
  imports: from gnuradio import mskai
  make: |-
    mskai.map_feed(
        name=${station_name},
        http=${None if http == "'None'" else http},
        cot=${None if cot == "'None'" else cot},
        cot_certificate=${cot_certificate} or None,
        cot_truststore=${cot_truststore} or None,
        cot_password=${cot_password},
        cot_server_name=${cot_server_name} or None,
        relative=${relative},
        max_age_s=${max_age_s},
        range_m=${range_m},
        tiles=${None if tiles == "'None'" else tiles},
        allowed_hosts=${None if allowed_hosts in ("''", "'None'") else allowed_hosts},
        resume_log=${None if resume_log in ("''", "'None'") else resume_log},
        resume_s=${resume_s},
    )

documentation: |-
  Serves a map page for a browser, and exports bearings and fixes to KrakenRF's app, DF-Aggregator and TAK. Connect doa and status from a DOA Station that has a position, preferably through a DOA Tracker. Connect fix from a DOA Locator.

  Most users set:
    Station Name: the name on the map, which must be unique to the station.
    HTTP Address: with 127.0.0.1:8081, open http://127.0.0.1:8081/ on this computer. For a phone or another computer, use 0.0.0.0:8081. The server has no authentication, so anyone who can reach the port can then read your route and bearings. An empty field disables the server.
    Street Map: a tile URL, or the path of an .mbtiles file of raster tiles for offline use. Tile requests reveal your area to the server, so the page loads the default, OpenStreetMap, only after you tap Streets. An empty field disables the street map.
    Allowed Hosts: additional host names for the server, separated by commas. IP addresses, localhost and this computer's own name are always allowed.
    Resume From Log: the file of a DOA Log that follows the station. At the start, the block reads the positions that are newer than Resume Last, so that a restart keeps the route.

  Programs tab:
    The server provides /DOA_value.html for KrakenRF's app, /doa.xml for DF-Aggregator, and /fixes.geojson for GIS programs.
    Relative Bearings: No exports azimuths from true north with a heading of 0, which most programs expect. Yes exports angles relative to the array, for a phone that supplies the heading.
    Max Age: the time for which a bearing is exported after its signal was last received. Only primary bearings are exported.

  TAK tab:
    CoT URL: the destination of the Cursor-on-Target events. Use udp://ADDRESS:4242 for one device, udp://239.2.3.1:6969 for multicast, or tls://ADDRESS:8089 or tcp://ADDRESS:8087 for a TAK server. An empty field disables the events.
    Client Certificate, Truststore, Certificate Password: for TLS, the .p12 files from the server's administrator, and their password, which is saved in the flowgraph. Without a Truststore, the block trusts the certificate authorities in Client Certificate and those of the system.
    Server Name: the name in the server's certificate, often takserver, if it differs from the host in CoT URL.
    Each bearing is a wedge that extends twice its uncertainty to either side. Each fix is a point with its error ellipse.

  A linear array has a front-back ambiguity. The mirror bearing is equally probable, but is not exported.

file_format: 1

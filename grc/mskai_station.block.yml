id: mskai_station
label: DOA Station
category: '[MS-KAI DOA]'
flags: [python]

parameters:
- id: source
  label: Position From
  dtype: string
  default: fixed
  options: [fixed, gpsd]
  option_labels: [These fields, GPS (gpsd)]
  hide: part
- id: latitude
  label: Latitude (deg)
  dtype: raw
  default: None
  hide: ${ 'all' if source == 'gpsd' else 'none' }
- id: longitude
  label: Longitude (deg)
  dtype: raw
  default: None
  hide: ${ 'all' if source == 'gpsd' else 'none' }
- id: gpsd
  label: gpsd Address
  dtype: string
  default: 127.0.0.1:2947
  hide: ${ 'none' if source == 'gpsd' else 'all' }
- id: heading_deg
  label: Heading (deg)
  dtype: real
  default: '0'

inputs:
- domain: message
  id: doa
  optional: true
- domain: message
  id: status
  optional: true
- domain: message
  id: cmd
  optional: true
- domain: message
  id: gps
  optional: true

outputs:
- domain: message
  id: doa
  optional: true
- domain: message
  id: status
  optional: true

asserts:
- |-
  ${ source in ('fixed', 'gpsd')  # Set Position From to one of the listed values. }
- |-
  ${ latitude is None or source == 'gpsd' or -90 <= latitude <= 90  # Give Latitude in degrees from -90 to 90, north positive, as in 52.0116. }
- |-
  ${ longitude is None or source == 'gpsd' or -180 <= longitude <= 180  # Give Longitude in degrees from -180 to 180, east positive, as in 4.3571. }
- |-
  ${ latitude is not None or longitude is None or source == 'gpsd'  # Give Latitude too, or set Longitude to None. }
- |-
  ${ longitude is not None or latitude is None or source == 'gpsd'  # Give Longitude too, or set Latitude to None. }
- |-
  ${ (':' in gpsd[1:] and '/' not in gpsd and 0 < int(gpsd.rpartition(':')[2]) < 65536) if source == 'gpsd' else True  # Give gpsd Address as a host and a port, as in 127.0.0.1:2947. }
- |-
  ${ abs(heading_deg) <= 1e6  # Give Heading in degrees clockwise, usually from 0 to 360. }
- ${ 'mskai' not in globals() or mskai._review_dialog() }

templates:
  imports: from gnuradio import mskai
  make: |-
    % if source() == 'gpsd':
    mskai.station(heading_deg=${heading_deg}, gpsd=${gpsd})
    % else:
    mskai.station(latitude=${latitude or None}, longitude=${longitude or None}, heading_deg=${heading_deg})
    % endif
  callbacks:
  - set_latitude(${latitude or None})
  - set_longitude(${longitude or None})
  - set_heading_deg(${heading_deg})

documentation: |-
  Adds the position and heading of the array to each doa message, and converts each bearing to an azimuth from true north. Put it between the estimator and the tracker, and connect both doa and status on each side.

  Most users set:
    Latitude and Longitude: in degrees, positive to the north and east. The locator and the map require them, but the azimuths do not.
    Heading: the direction of the array's 0 degree axis, clockwise from true north, not magnetic north. That axis is broadside for a ULA, and points to element 0 for a UCA.

  On a vehicle:
    Set Position From to GPS. gpsd then provides the position and the heading of the vehicle. Heading is the mounting angle of the array relative to the vehicle, which is 0 if the array faces forward.
    The block uses a compass if gpsd reports one. Otherwise it uses the GPS course, which becomes valid once the speed has reached 2 m/s, and is held while the vehicle is stationary.
    uncertainty_deg includes the heading error, which is largest during turns and at a low GPS update rate.
    While the GPS fix or the heading is missing, bearings are forwarded without it, and a status gives the reason no_fix or no_heading.

  In the simulated town:
    Connect the gps output of the simulated source to the gps input, which then replaces gpsd.

  With a rotator or an external compass:
    Use a variable for Heading, or send (heading_deg . 123.0) to cmd. That port also accepts latitude and longitude, and a dict of several values.

file_format: 1

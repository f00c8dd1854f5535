name: supply
module: EthernetSCPIService
socket_info: ('127.0.0.1', 5025)
command_terminator: "\n"
response_terminator: "\n"
endpoints:
  - name: supply_voltage
    module: SimpleSCPIEntity
    base_str: VOLT
  - name: supply_current
    module: SimpleSCPIGetEntity
    base_str: MEAS:CURR
    calibration: '1000*{}'  # milliamperes
    log_interval: 5
  - name: supply_output
    module: FormatEntity
    get_str: OUTP?
    set_str: 'OUTP {};OUTP?'
    set_value_map: {on: 1, off: 0}
    calibration: {1: on, 0: off}

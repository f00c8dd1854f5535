# A file for the example lab_serve, with the example simulated_supply as its instrument.
name: bench
module: EthernetSCPIService
socket_info: ('127.0.0.1', 5025)
command_terminator: "\n"
response_terminator: "\n"
endpoints:
  - name: bench_reset
    module: CmdEntity
    cmd_str: '*RST;*OPC?'
  - name: bench_temperature
    module: JitterEntity
    initial_value: 108.0
    jitter_fraction: 0.001
    calibration: 'round(pt100_calibration({}), 2)'
    log_interval: 10

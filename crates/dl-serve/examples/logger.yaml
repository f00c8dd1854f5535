name: logger
module: PostgresSensorLogger
alert_keys: ['sensor_value.#']
alert_key_parser_re: 'sensor_value\.(?P<sensor_name>\w+)'
database_name: lab
database_server: 127.0.0.1
insertion_table_endpoint_name: readings
endpoints:
  - name: readings
    module: SQLTable
    table_name: readings
    required_insert_names: [sensor_name, timestamp, value_raw]
    optional_insert_names: [value_cal]

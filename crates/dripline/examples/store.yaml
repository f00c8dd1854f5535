name: store
module: Service
endpoints:
  - name: gain
    module: KeyValueStore
    initial_value: 1.5
    get_on_set: true
    log_on_set: true
  - name: valve
    module: KeyValueStore
    initial_value: shut
    calibration: {shut: 0, open: 1}
    log_interval: {minutes: 5}

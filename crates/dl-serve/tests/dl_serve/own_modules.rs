//! What a lab adds.

use std::{future::ready, sync::Arc};

use dl_serve::{Instrument, Modules};
use dripline::Sensor;
use parking_lot::Mutex;
use serde_json::json;

use crate::support::*;

#[tokio::test(flavor = "multi_thread")]
async fn a_labs_modules_and_functions_mix_with_the_stock_ones() {
    let modules = Modules::stock()
        .function("times3", |x: f64| 3.0 * x)
        .service("Muxer", |keys, host| {
            let slots: u8 = keys.required("slots")?;
            Ok(Instrument::service(keys, host)?.get("slots", move |_| ready(Ok(slots))))
        })
        .entity("Channel", |keys, host| {
            let instrument = Instrument::of(keys, host)?;
            let command = format!("MEAS? (@{})", keys.required::<u16>("channel")?);
            Ok(Sensor::new(keys.name(), move || instrument.query(&command)))
        });
    let device = Device::answering("+2.0E+00").await;
    let file = device.file(
        "slots: '3'\nendpoints:
  - {name: own, module: Channel, channel: 101, calibration: 'times3({})'}
  - {name: stock, module: SimpleSCPIGetEntity, base_str: READ, calibration: 'times3({}) + 1'}",
    );
    let file = file.replace("EthernetSCPIService", "Muxer");
    let muxer = Running::start(&modules, &file).await.unwrap();
    assert_eq!(muxer.get("meter.slots").await, Ok(json!(3)));
    assert_eq!(muxer.get("own").await.unwrap()["value_cal"], 6.0);
    assert_eq!(muxer.get("stock").await.unwrap()["value_cal"], 7.0);
    assert_eq!(device.received(), ["*OPC?", "MEAS? (@101)", "READ?"]);

    let error = build(&modules, &file.replace("101", "101, chanel: 1")).unwrap_err().to_string();
    assert_eq!(error, "endpoint \"own\": chanel: unknown key; did you mean \"channel\"?");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_consumer_gets_the_fields_of_the_routing_key_between_its_hooks() {
    let events = Arc::new(Mutex::new(Vec::new()));
    let shared = events.clone();
    let modules = Modules::stock().service("Recorder", move |keys, host| {
        let [starting, receiving, stopping] = [(); 3].map(|()| shared.clone());
        host.before_start(async move {
            starting.lock().push("start".to_owned());
            Ok(())
        });
        host.on_alert(keys, move |alert| {
            receiving.lock().push(format!("{:?}", alert.fields));
            ready(Ok(()))
        })?;
        host.after_stop(async move { stopping.lock().push("stop".into()) });
        Ok(keys.name().into())
    });
    let file = r"{module: Recorder, alert_key_parser_re: 'value\.(?P<name>\w+)'}";
    let recorder = Running::start(&modules, file).await.unwrap();
    for key in ["value.a-b.c", "old.value.a"] {
        recorder.client.alert(key, ()).await.unwrap();
    }
    until(async || events.lock().len() == 3).await;
    recorder.server.shutdown().await;
    assert_eq!(*events.lock(), ["start", r#"{"name": "a"}"#, "{}", "stop"]);
}

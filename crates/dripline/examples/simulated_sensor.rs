//! A simulated oven whose thermometer is logged when it changes, with an emergency switch.
//!
//! ```text
//! cargo run -p dripline --example simulated_sensor [amqp://localhost:5672]
//! ```
//!
//! On a real broker it serves until Ctrl-C: watch it with `dl-mon -a 'sensor_value.#'`, and try
//! `dl-agent cmd oven -s heat 80` and `dl-agent cmd broadcast -s set_condition 100`.

use std::{sync::Arc, time::Duration};

use dripline::{Client, Endpoint, Error, Reading, Result, Sensor, Service};
use parking_lot::Mutex;

const ROOM: f64 = 20.0;
/// This lab's number for "make the hardware safe".
const EMERGENCY: i64 = 100;

struct Oven {
    celsius: f64,
    set_point: f64,
}

impl Oven {
    fn measure(&mut self) -> f64 {
        self.celsius += (self.set_point - self.celsius) / 2.0;
        self.celsius
    }

    fn heat(&mut self, celsius: f64) -> Result<()> {
        if !(ROOM..=250.0).contains(&celsius) {
            return Err(Error::invalid("the oven goes from 20 to 250 degrees"));
        }
        self.set_point = celsius;
        Ok(())
    }
}

#[tokio::main]
async fn main() -> Result<()> {
    let broker = std::env::args().nth(1).unwrap_or_else(|| "mem://".into());
    let oven = Arc::new(Mutex::new(Oven { celsius: ROOM, set_point: ROOM }));
    let (heated, switched) = (oven.clone(), oven.clone());

    let controls = Endpoint::new("oven")
        .cmd("heat", move |_, celsius| std::future::ready(heated.lock().heat(celsius)))
        .condition(EMERGENCY, move |_| std::future::ready(switched.lock().heat(ROOM)));
    let measure = move || std::future::ready(Ok(oven.lock().measure()));
    let thermometer = Sensor::new("oven_temperature", measure)
        .calibration(|celsius: f64| celsius + 273.15)
        .log_interval(Duration::from_millis(100))
        .log_on_change(1.0, f64::INFINITY, Duration::from_secs(60));
    let service = Service::builder(&broker, controls).endpoint(thermometer);
    let service = service.start().await?;

    if broker.starts_with("mem:") {
        operate(Client::builder(&broker).start().await?).await?;
    } else {
        println!("ready");
        tokio::signal::ctrl_c().await?;
    }
    service.shutdown().await;
    Ok(())
}

async fn operate(client: Client) -> Result<()> {
    let mut log = client.subscribe(&["sensor_value.oven_temperature"]).await?;
    client.cmd::<()>("oven.heat", 80).await?;
    while let Some(alert) = log.next().await {
        let reading: Reading<f64> = alert.parse()?;
        println!("{}  {:.1} °C", alert.timestamp, reading.value_raw);
        if reading.value_raw > 75.0 {
            break;
        }
    }
    let emergency = client.broadcast("set_condition").payload(&EMERGENCY);
    for reply in emergency.collect(Duration::from_millis(300)).await? {
        println!("{} answers the emergency with {}", reply.sender().service_name(), reply.code());
    }
    Ok(())
}

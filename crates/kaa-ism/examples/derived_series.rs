//! Reads the time series `Temperature`, in Celsius, and publishes `TemperatureF`.
//!
//! `cargo run -p kaa-ism --example derived_series [nats://localhost:4222]`

use std::collections::BTreeMap;

use kaa_ism::{
    Context, Replica, Result, Value,
    catalogue::tstp::{DataPoint, TimeSeriesEvent},
};

#[tokio::main]
async fn main() -> Result<()> {
    let url = std::env::args().nth(1).unwrap_or_else(|| "mem://".into());

    let converter = Replica::builder(&url, "fahrenheit").start().await?;
    converter.listen(convert).only("Temperature").in_order().await?;

    // The rest stands in for Kaa: a store that takes the result, and a source of readings.
    let (stored, mut store) = tokio::sync::mpsc::channel(16);
    let platform = Replica::builder(&url, "example-platform").start().await?;
    platform
        .listen(move |_, event: TimeSeriesEvent| {
            let stored = stored.clone();
            async move { stored.send(event).await.map_err(kaa_ism::Error::failed) }
        })
        .from("fahrenheit")
        .await?;

    let readings = TimeSeriesEvent::default()
        .app_version_name("greenhouse-v1")
        .endpoint_id("sensor-1")
        .time_series_name("Temperature")
        .data_points(vec![point(1_700_000_000_000, 21.5), point(1_700_000_060_000, 25.0)]);
    for acknowledgement in platform.emit(&readings).first_acknowledgements(1).await? {
        println!("acknowledged with status {}", acknowledgement.status_code);
    }
    if let Some(event) = store.recv().await {
        for point in &event.data_points {
            println!("{} at {}: {:?}", event.time_series_name, point.timestamp, point.values);
        }
    }

    converter.shutdown().await;
    platform.shutdown().await;
    Ok(())
}

/// The derived event carries the correlation id of the one being handled.
async fn convert(ctx: Context, event: TimeSeriesEvent) -> Result<()> {
    let in_fahrenheit = |reading: &DataPoint| {
        let celsius = reading.values.get("value")?.as_f64()?;
        Some(point(reading.timestamp, celsius * 1.8 + 32.0))
    };
    let points: Vec<_> = event.data_points.iter().filter_map(in_fahrenheit).collect();
    let derived = TimeSeriesEvent::default()
        .app_version_name(event.app_version_name)
        .endpoint_id(event.endpoint_id)
        .time_series_name("TemperatureF")
        .data_points(points);
    ctx.replica().emit(&derived).await
}

fn point(timestamp: i64, value: f64) -> DataPoint {
    let values = BTreeMap::from([("value".to_owned(), Value::Double(value))]);
    DataPoint::default().timestamp(timestamp).values(values)
}

//! 14/TSTP: time series.

use std::collections::BTreeMap;

use crate::Value;

protocol! {
    /// New points of one of an endpoint's time series.
    event TimeSeriesEvent("endpoint.data-collection.data-points-received.{timeSeriesName}")
        -> TimeSeriesProcessed {
        ..common,
        app_version_name: String,
        endpoint_id: String,
        /// Also the end of the subject. It may hold dots.
        time_series_name: String,
        data_points: Vec<DataPoint>,
    }

    /// The values of a series at one time.
    record DataPoint {
        /// When the platform received the point, in Unix milliseconds.
        ingestion_timestamp: i64 [since(2024, 11)] = 0,
        /// The time of the values, in Unix milliseconds.
        timestamp: i64,
        values: BTreeMap<String, Value>,
    }

    /// One receiver's acknowledgement of points. Receivers from before October 2024 send none.
    message TimeSeriesProcessed("tstp.TimeSeriesProcessed") {
        ..common,
        ..status,
    }
}

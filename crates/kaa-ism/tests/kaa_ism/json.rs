//! Records from the JSON that people type.

use kaa_ism::{
    ErrorKind, Layout, Value,
    catalogue::{cap, epmmp::EndpointMetadataGetRequest, esp::ClientData, tstp::TimeSeriesEvent},
    wire::Record,
};

fn read<R: Record>(text: &str) -> Result<R, String> {
    let payload = R::SCHEMA.from_json(text.as_bytes(), Layout::CURRENT).map_err(|error| {
        assert_eq!(error.kind(), ErrorKind::Invalid);
        error.to_string()
    })?;
    Ok(R::decode(&payload, Layout::CURRENT).unwrap())
}

fn series(points: &str) -> Result<TimeSeriesEvent, String> {
    read(&format!(
        r#"{{"appVersionName":"","endpointId":"","timeSeriesName":"","dataPoints":{points}}}"#
    ))
}

#[test]
fn common_nullable_and_defaulted_fields_may_be_left_out() {
    let request: EndpointMetadataGetRequest = read(r#"{"endpointId":"e"}"#).unwrap();
    assert!(request.include_metadata && request.include.is_empty());
    let expected = ClientData::default().app_version_name("v").resource_path("/p").payload("{}");
    for bytes in [r#""7B7d""#, r#"{"text":"{}"}"#] {
        let text = format!(r#"{{"payload":{bytes},"resourcePath":"/p","appVersionName":"v"}}"#);
        assert_eq!(read(&text), Ok(expected.clone()));
    }
}

#[test]
fn mistakes_are_named_with_their_place() {
    for (text, expected) in [
        (
            "{\n\"endpointid\":1}",
            r#"unknown field "endpointid"; did you mean "endpointId"? at line 2 column"#,
        ),
        (r#"{"app_version_name":1}"#, r#"did you mean "appVersionName"?"#),
        (r#"{"data":1}"#, "the fields are correlationId, timestamp"),
        ("", r#"the field "appVersionName" is missing"#),
        (r#"{"timeout":1,"timeout":1}"#, r#""timeout" is given twice"#),
        (
            r#"{"requestId":3000000000}"#,
            "ClientData.requestId: expected a 32-bit integer at line 1",
        ),
        (r#"{"timestamp":1.5}"#, "ClientData.timestamp: expected a 64-bit integer"),
        (r#"{"payload":"{}"}"#, "ClientData.payload: expected bytes, as a hex string"),
        (r#"{"resourcePath":null}"#, "ClientData.resourcePath: expected a string"),
        ("[]", "expected an object"),
        ("{", "at line 1 column 1"),
    ] {
        let error = read::<ClientData>(text).unwrap_err();
        assert!(error.contains(expected), "{error}");
    }
    let nested = series(r#"[{"values":{}}]"#).unwrap_err();
    assert!(
        nested.starts_with(r#"TimeSeriesEvent.dataPoints: the field "timestamp" is missing"#),
        "{nested}"
    );
}

#[test]
fn an_error_does_not_quote_a_password() {
    let error =
        read::<cap::ClientBasicAuthenticationRequest>(r#"{"password":271828}"#).unwrap_err();
    assert!(error.contains("password") && !error.contains("271828"), "{error}");
}

#[test]
fn series_values_are_tagged_or_bare() {
    let event = series(
        r#"[{"timestamp":1,"values":{"a":1,"b":1.0,"c":{"int":1},"d":"1","e":{"float":"-Infinity"}}}]"#,
    );
    let values: Vec<_> = event.unwrap().data_points.remove(0).values.into_values().collect();
    let text = Value::String("1".into());
    assert_eq!(
        values,
        [Value::Long(1), Value::Double(1.0), Value::Int(1), text, Value::Float(f32::NEG_INFINITY)]
    );
    for bad in [r#"{"float":1e39}"#, r#"{"int":1,"long":1}"#, "{}", "[]"] {
        assert!(
            series(&format!(r#"[{{"timestamp":1,"values":{{"a":{bad}}}}}]"#)).is_err(),
            "{bad}"
        );
    }
}

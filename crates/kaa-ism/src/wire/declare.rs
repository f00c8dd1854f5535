//! The macro by which the catalogue and users alike declare records.

/// Declares records: their Rust types, codecs, subjects and pairing.
///
/// ```
/// kaa_ism::records! {
///     /// Asks for a forecast.
///     pub request ForecastRequest("weather.forecast-request") -> ForecastResponse {
///         ..common,
///         city: String,
///         days: i32 = 3,
///         api_key: kaa_ism::Secret,
///     }
///
///     /// The forecast.
///     pub message ForecastResponse("weather.forecast-response") {
///         ..common,
///         city: String [echo],
///         days: Vec<Day>,
///         ..status,
///     }
///
///     /// One day of a forecast.
///     pub record Day { celsius: f64, warning: Option<String> [null_last] }
///
///     /// A storm is coming.
///     pub event Storm("city.weather.storm.{city}") { ..common, city: String }
/// }
///
/// let request = ForecastRequest::default().city("Kyiv").api_key("hunter2");
/// assert_eq!(request.days, 3);
/// assert!(!format!("{request:?}").contains("hunter2"));
/// ```
///
/// Each becomes a `#[non_exhaustive]` struct with public fields, `Default`, and a setter for each
/// field, so that code which uses a record still compiles when the record gains a field.
///
/// | Declaration | Implements | The text is |
/// | --- | --- | --- |
/// | `message M("…")` | [`Message`](crate::Message) | `protocol.message-type` |
/// | `request R("…") -> M` | [`Request`](crate::Request) | `protocol.message-type` |
/// | `event E("…")` | [`Event`](crate::Event) | `entity-type.event-group.event-type` |
/// | `event E("…") -> M` | [`Acknowledged`](crate::Acknowledged) | the same |
/// | `record P` | only [`Record`](crate::wire::Record), for nesting | |
///
/// One token of the text may vary. `{fieldName}` is taken from that string field; for `{a|b}` and
/// `*` the sender names a variant.
///
/// # Fields
///
/// Fields are listed in wire order, as `name: Type [options] = default`. `snake_case` names become
/// `camelCase` in JSON. `..common` stands for `correlation_id`, `timestamp` and `timeout`, and
/// `..status` for `status_code` and `reason_phrase`. Those five and `originator_replica_id` are
/// recognised by name and type wherever they stand.
///
/// | Rust | Avro |
/// | --- | --- |
/// | `bool`, `i32`, `i64`, `f32`, `f64` | `boolean`, `int`, `long`, `float`, `double` |
/// | `String`, [`Secret`](crate::Secret) | `string`; a secret is hidden from `Debug` |
/// | [`Bytes`](crate::Bytes) | `bytes` |
/// | `Option<T>` | `[null, T]` |
/// | `Vec<T>`, `BTreeMap<String, T>` | `array`, `map` |
/// | [`Value`](crate::Value) | the time-series union |
/// | another record | `record` |
///
/// | Option | Meaning |
/// | --- | --- |
/// | `null_last` | The union is `[T, null]` |
/// | `named("tenantID")` | The Avro name, where it is not plain camel case |
/// | `echo` | Left empty in a response, it is copied from the request's like-named field |
/// | `key` | As `echo`; responses are matched by such fields and not by correlation id |
/// | `own_instance` | Left empty, it is the sender's instance name |
/// | `since(2024, 11)` | Older [layouts](crate::Layout) lack it |
/// | `appended(2026, 1)` | As `since`, and a payload may end just before it |
#[macro_export]
macro_rules! records {
    ($(
        $(#[$meta:meta])*
        $vis:vis $kind:ident $name:ident $(($subject:literal))? $(-> $answer:ty)? { $($body:tt)* }
    )*) => {$(
        $crate::__record! {
            @fields [[$(#[$meta])*] [$vis] $name [$($answer)?] [$kind $($subject)?]] [] $($body)*
        }
        $crate::__record! { @traits $kind $name $($answer)? }
    )*};
}

#[doc(hidden)]
#[macro_export]
macro_rules! __record {
    (@fields $head:tt $done:tt ..common $(, $($rest:tt)*)?) => {
        $crate::__record! { @fields $head $done
            /// Traces one piece of work across services. Filled in on sending, if empty.
            correlation_id: ::std::string::String,
            /// When the message was made, in Unix milliseconds. Filled in on sending, if 0.
            timestamp: i64,
            /// The lifetime in milliseconds from `timestamp`; 0 never expires.
            timeout: i64 = 0,
            $($($rest)*)?
        }
    };
    (@fields $head:tt $done:tt ..status $(, $($rest:tt)*)?) => {
        $crate::__record! { @fields $head $done
            /// An HTTP status.
            status_code: i32 = 200,
            /// The status in words.
            reason_phrase: ::std::option::Option<::std::string::String>,
            $($($rest)*)?
        }
    };
    (@fields $head:tt [$($done:tt)*]
        $(#[$meta:meta])* $field:ident: $type:ty $([$($option:tt)*])? $(= $default:expr)?
        $(, $($rest:tt)*)?
    ) => {
        $crate::__record! { @fields $head
            [$($done)* {[$(#[$meta])*] $field [$type] [$($($option)*)?] [$($default)?]}]
            $($($rest)*)?
        }
    };
    (@fields
        [[$(#[$meta:meta])*] [$vis:vis] $name:ident [$($answer:ty)?] [$($route:tt)*]]
        [$({
            [$(#[$field_meta:meta])*] $field:ident [$type:ty]
            [$($option:ident $(($($argument:expr),*))?),*] [$($default:expr)?]
        })*]
    ) => {
        $(#[$meta])*
        #[derive(Clone, Debug, PartialEq)]
        #[non_exhaustive]
        $vis struct $name {$(
            $(#[$field_meta])*
            #[doc = ""]
            #[doc = concat!(
                "Declared as `", stringify!($type),
                $(" [", stringify!($option $(($($argument),*))?), "]",)*
                $(" = ", stringify!($default),)? "`."
            )]
            $vis $field: $type,
        )*}

        #[allow(dead_code, clippy::wrong_self_convention)]
        impl $name {$(
            #[doc = concat!("Sets `", stringify!($field), "`.")]
            #[must_use]
            $vis fn $field(mut self, value: impl $crate::wire::IntoField<$type>) -> Self {
                self.$field = $crate::wire::IntoField::into_field(value);
                self
            }
        )*}

        #[automatically_derived]
        impl ::std::default::Default for $name {
            fn default() -> Self {
                Self { $($field: $crate::__record!(@default $type $(, $default)?),)* }
            }
        }

        impl $crate::wire::Avro for $name {
            const KIND: $crate::wire::derive::Kind =
                $crate::wire::derive::Kind::Record(<Self as $crate::wire::Record>::SCHEMA);

            fn read(reader: &mut $crate::wire::Reader<'_>) -> $crate::Result<Self> {
                let schema = <Self as $crate::wire::Record>::SCHEMA;
                let mut fields = $crate::wire::derive::FieldReader::new(schema, reader);
                Ok(Self { $($field: fields.field()?,)* })
            }

            fn write(&self, writer: &mut $crate::wire::Writer<'_>) {
                let schema = <Self as $crate::wire::Record>::SCHEMA;
                let mut fields = $crate::wire::derive::FieldWriter::new(schema, writer);
                $(fields.field(&self.$field);)*
            }
        }

        impl $crate::wire::Record for $name {
            const SCHEMA: &'static $crate::wire::Schema = &$crate::wire::Schema::new(
                concat!(module_path!(), "::", stringify!($name)),
                stringify!($name),
                $crate::__record!(@route $($route)*),
                &[$(
                    $crate::wire::derive::Field::new::<$type>(stringify!($field))
                        $(.$option($($($argument),*)?))*
                        $(.with_default(|writer| {
                            let value = $crate::__record!(@default $type, $default);
                            $crate::wire::Avro::write(&value, writer)
                        }))?
                ),*],
                $crate::__record!(@answer $($answer)?),
                $crate::wire::derive::convert::<Self>,
            );
        }
    };

    (@default $type:ty) => { <$type as ::std::default::Default>::default() };
    (@default $type:ty, $value:expr) => { $crate::wire::IntoField::<$type>::into_field($value) };

    (@answer) => { None };
    (@answer $answer:ty) => { Some(|| <$answer as $crate::wire::Record>::SCHEMA) };

    (@route record) => { $crate::wire::derive::Route::Part };
    (@route event $subject:literal) => { $crate::wire::derive::Route::Event($subject) };
    (@route $kind:ident $subject:literal) => { $crate::wire::derive::Route::Message($subject) };

    (@traits record $name:ident) => {};
    (@traits message $name:ident) => { impl $crate::Message for $name {} };
    (@traits request $name:ident $answer:ty) => {
        impl $crate::Message for $name {}
        impl $crate::Request for $name { type Response = $answer; }
    };
    (@traits event $name:ident $($answer:ty)?) => {
        impl $crate::Event for $name {}
        $(impl $crate::Acknowledged for $name { type Acknowledgement = $answer; })?
    };
}

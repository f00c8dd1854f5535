//! The 70 records of Kaa's published protocols, one module for each protocol.
//!
//! ```
//! use kaa_ism::{Layout, catalogue};
//!
//! let schema = catalogue::find("kaa.v1.events.tm.tenant.lifecycle.updated")?;
//! let payload = schema.from_json(br#"{"tenantId":"acme"}"#, Layout::CURRENT)?;
//! let json = schema.to_json(&payload, Layout::CURRENT)?;
//! assert!(json.ends_with(br#""tenantId":"acme","originatorReplicaId":""}"#));
//! # Ok::<(), kaa_ism::Error>(())
//! ```

use mesh_core::{Error, ErrorKind, Result, text::suggest};

use crate::wire::{
    Schema,
    schema::Route,
    subject::{Address, Scope},
};

/// The example in the documentation of a record, by its kind.
macro_rules! example {
    (request $name:ident) => {
        example!($name: "let response = replica.call(\"instance\", &", "::default()).await?;")
    };
    (message $name:ident) => {
        example!($name: "replica.send(\"instance\", &", "::default()).await?;")
    };
    (event $name:ident) => {
        example!($name: "replica.listen(|_ctx, event: ", "| async { Ok(()) }).await?;")
    };
    (record $name:ident) => {
        example!($name: "let nested = ", "::default();")
    };
    ($name:ident: $before:literal, $after:literal) => {
        concat!(
            "```\n# use ", module_path!(), "::", stringify!($name), ";\n",
            "# async fn example(replica: kaa_ism::Replica) -> kaa_ism::Result<()> {\n",
            $before, stringify!($name), $after, "\n# Ok(())\n# }\n```"
        )
    };
}

/// [`records!`](crate::records) with examples, and the list of what it declared.
macro_rules! protocol {
    ($(
        $(#[$meta:meta])*
        $kind:ident $name:ident $(($subject:literal))? $(-> $answer:ty)? { $($body:tt)* }
    )*) => {
        crate::records! {
            $(
                $(#[$meta])*
                #[doc = ""]
                #[doc = example!($kind $name)]
                pub $kind $name $(($subject))? $(-> $answer)? { $($body)* }
            )*
        }
        pub(super) const SCHEMAS: &[&crate::wire::Schema] =
            &[$(<$name as crate::wire::Record>::SCHEMA),*];
    };
}

pub mod aip;
pub mod amp;
pub mod armp;
pub mod cap;
pub mod cdtp;
pub mod cip;
pub mod dstp;
pub mod ecap;
pub mod efe;
pub mod efmp;
pub mod elce;
pub mod eme;
pub mod epmmp;
pub mod eprmp;
pub mod esp;
pub mod scmp;
pub mod tle;
pub mod tstp;

static PROTOCOLS: &[&[&Schema]] = &[
    esp::SCHEMAS,
    cdtp::SCHEMAS,
    efmp::SCHEMAS,
    cip::SCHEMAS,
    ecap::SCHEMAS,
    cap::SCHEMAS,
    epmmp::SCHEMAS,
    tstp::SCHEMAS,
    dstp::SCHEMAS,
    elce::SCHEMAS,
    eme::SCHEMAS,
    efe::SCHEMAS,
    eprmp::SCHEMAS,
    armp::SCHEMAS,
    scmp::SCHEMAS,
    tle::SCHEMAS,
    aip::SCHEMAS,
    amp::SCHEMAS,
];

/// Every record that travels on a subject of its own.
pub fn schemas() -> impl Iterator<Item = &'static Schema> {
    PROTOCOLS.iter().copied().flatten().copied().filter(|schema| schema.route != Route::Part)
}

/// The record that travels on `subject`.
pub fn find(subject: &str) -> Result<&'static Schema> {
    let address = Address::parse(subject)?;
    let event = address.scope == Scope::Events;
    at(&address.path, event).ok_or_else(|| unknown(&address.path))
}

/// The event or message whose subject continues with `path` after the instance or replica.
pub(crate) fn at(path: &str, event: bool) -> Option<&'static Schema> {
    let candidates = || schemas().filter(|schema| schema.is_event() == event);
    let spelt_out = |schema: &&Schema| schema.template().as_str() == path && !path.ends_with('}');
    let fitting = |schema: &&Schema| schema.template().matches(path, event);
    candidates().find(spelt_out).or_else(|| candidates().find(fitting))
}

pub(crate) fn unknown(path: &str) -> Error {
    let hint = suggest(path, schemas().map(|schema| schema.template().as_str()));
    Error::new(ErrorKind::NotFound, format_args!("no known Kaa record travels as {path:?}{hint}"))
}

//! The modules `HeartbeatMonitor` and `HeartbeatTracker`.

use std::{
    collections::{BTreeMap, HashSet},
    future::ready,
    sync::Arc,
    time::{Duration, SystemTime, UNIX_EPOCH},
};

use dripline::{Endpoint, Health, HeartbeatMonitor, Keys, Limits, Result};
use mesh_core::text::printable;
use parking_lot::Mutex;
use serde_json::{Value, json};

use crate::{
    Alert, Host,
    alerts::{self, PARSER_KEY},
    attributes::Attributes,
};

/// What a monitor and its trackers share.
struct Services {
    heartbeats: HeartbeatMonitor,
    /// The names of the trackers in the file, by service.
    trackers: BTreeMap<String, String>,
    /// The services whose trackers have `is_active` off.
    inactive: HashSet<String>,
    adds_unknown: bool,
    name_prefix: String,
}

type Shared = Arc<Mutex<Services>>;

pub(crate) fn monitor(keys: &Keys, host: &mut Host) -> Result<Endpoint> {
    let seconds = |key, default| -> Result<_> {
        Ok(keys.duration(key)?.unwrap_or(Duration::from_secs(default)))
    };
    let warning = seconds("warning_threshold_s", 120)?;
    let critical = seconds("critical_threshold_s", 300)?;
    let period = seconds("time_between_checks_s", 20)?;
    if period.is_zero() {
        return Err(keys.error("time_between_checks_s", "it must be above 0"));
    }
    if alerts::regex(keys, PARSER_KEY, Some("service_name"))?.is_none() {
        let example = r"it is missing; the usual one is 'heartbeat\.(?P<service_name>\w+)'";
        return Err(keys.error(PARSER_KEY, example));
    }
    let services = Arc::new(Mutex::new(Services {
        heartbeats: HeartbeatMonitor::new(warning, critical, &Limits::default()),
        trackers: BTreeMap::new(),
        inactive: HashSet::new(),
        adds_unknown: keys.get("add_unknown_heartbeats")?.unwrap_or(true),
        name_prefix: keys.get("endpoint_name_prefix")?.unwrap_or_else(|| "hbmon_".into()),
    }));
    host.provide(services.clone());
    let (listening, checking) = (services.clone(), services.clone());
    host.on_alert(keys, move |alert| ready(listening.lock().observe(&alert)))?;
    host.while_running(async move {
        loop {
            checking.lock().log_late_services();
            tokio::time::sleep(period).await;
        }
    });
    Ok(Endpoint::new(keys.name())
        .constant("warning_threshold_s", warning.as_secs_f64())
        .constant("critical_threshold_s", critical.as_secs_f64())
        .constant("time_between_checks_s", period.as_secs_f64())
        .cmd("run_checks", move |_, ()| ready(Ok(services.lock().report()))))
}

pub(crate) fn tracker(keys: &Keys, host: &mut Host) -> Result<Endpoint> {
    let services: Shared = host.resource(keys, "HeartbeatMonitor")?;
    let service: String = keys.required("service_name")?;
    services.lock().heartbeats.expect(&service);
    services.lock().trackers.insert(service.clone(), keys.name().into());

    let reader = |read: fn(&Services, &str) -> Value| {
        let (services, service) = (services.clone(), service.clone());
        move || read(&services.lock(), &service)
    };
    let check_delay = reader(
        |all, service| json!({"status": all.status(service), "time_since_last_hb": all.silence(service)}),
    );
    Ok(Endpoint::new(keys.name())
        .constant("service_name", service.clone())
        .attribute("status", reader(|all, service| all.status(service).into()))
        .attribute("last_timestamp", reader(|all, service| all.last_timestamp(service).into()))
        .attribute("is_active", reader(|all, service| (!all.inactive.contains(service)).into()))
        .cmd("check_delay", move |_, ()| ready(Ok(check_delay())))
        .set("is_active", move |_, is_active: bool| {
            let inactive = &mut services.lock().inactive;
            if is_active {
                inactive.remove(&service);
            } else {
                inactive.insert(service.clone());
            }
            ready(Ok(()))
        }))
}

const WARNING: &str = "Status.WARNING";
const CRITICAL: &str = "Status.CRITICAL";
const UNKNOWN: &str = "Status.UNKNOWN";

impl Services {
    fn observe(&mut self, alert: &Alert) -> Result<()> {
        let (Some(service), now) = (alert.fields.get("service_name"), SystemTime::now()) else {
            return Ok(());
        };
        if self.heartbeats.silence(service, now).is_none() {
            tracing::warn!("a heartbeat came from {}, which has no tracker", printable(service));
            if !self.adds_unknown {
                return Ok(());
            }
        }
        self.heartbeats.observe_as(service, &alert.message, now)
    }

    /// Each service, with its status as dripline-python spells it. There, a service that has not
    /// reported yet counts as OK until it is late.
    fn statuses(&self) -> impl Iterator<Item = (&str, &'static str)> {
        self.heartbeats.report(SystemTime::now()).map(|(service, health)| match health {
            _ if self.inactive.contains(service) => (service, UNKNOWN),
            Health::Warning => (service, WARNING),
            Health::Critical => (service, CRITICAL),
            _ => (service, "Status.OK"),
        })
    }

    fn status(&self, service: &str) -> &'static str {
        self.statuses().find(|(known, _)| *known == service).map_or(UNKNOWN, |(_, status)| status)
    }

    /// How long the service has been silent, in seconds.
    fn silence(&self, service: &str) -> f64 {
        self.heartbeats.silence(service, SystemTime::now()).unwrap_or_default().as_secs_f64()
    }

    /// The time of the service's last heartbeat, in seconds since 1970.
    fn last_timestamp(&self, service: &str) -> f64 {
        UNIX_EPOCH.elapsed().unwrap_or_default().as_secs_f64() - self.silence(service)
    }

    /// The trackers, by status.
    fn report(&self) -> BTreeMap<&'static str, Vec<Value>> {
        let mut report = BTreeMap::<_, Vec<_>>::new();
        for (service, status) in self.statuses() {
            let added = || format!("{}{service}", self.name_prefix);
            let name = self.trackers.get(service).cloned().unwrap_or_else(added);
            let entry = json!({"name": name, "time_since_last_hb": self.silence(service)});
            report.entry(status).or_default().push(entry);
        }
        report
    }

    fn log_late_services(&self) {
        for (service, status) in self.statuses() {
            let silence = self.silence(service);
            match status {
                CRITICAL => {
                    tracing::error!("CRITICAL: no heartbeat of {service} for {silence:.0} s")
                }
                WARNING => tracing::warn!("no heartbeat of {service} for {silence:.0} s"),
                _ => {}
            }
        }
    }
}

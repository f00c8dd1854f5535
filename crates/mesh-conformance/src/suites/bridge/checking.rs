//! `mesh bridge --check`.

use anyhow::{Result, ensure};
use tokio::net::TcpListener;

use super::{fixture::event_route, mesh, route};
use crate::{lab::Lab, suites::cli::refusal};

pub(super) async fn finds_mistakes(lab: &Lab) -> Result<()> {
    let listener = TcpListener::bind("127.0.0.1:0").await?.into_std()?;
    let address = listener.local_addr()?;
    let url = |scheme: &str, rest: &str| format!("{scheme}://{address}{rest}");
    let check = async |text: &str| {
        lab.output(mesh(&["bridge", "--check"])?.arg(lab.file("b.toml", text)?), b"").await
    };
    let (nats, web) = (url("moleculer+nats", ""), url("postman+amqp", ""));
    let (kaa, ensq, lab_url) = (url("kaa+nats", ""), url("ensq+nsq", ""), url("dripline+amqp", ""));
    let serving = |url: &str, target| route((url, target), (&web, "back"));
    let calling = |url: &str, target| route((&web, "front"), (url, target));
    for (text, cause) in [
        (
            serving(&url("moleculer+nats", "?namespce=dev"), "a.b"),
            "line 2, column 17: serve.url: unknown option",
        ),
        (
            calling(&url("moleculer+redis", "?serializer=yaml"), "a.b"),
            "call.url: option serializer",
        ),
        (calling(&url("moleculer+mqtt", "?qos=7"), "a.b"), "qos"),
        (calling(&url("moleculer+tcp", ""), "a.b"), "call.url"),
        (calling(&url("kaa+tls", "?ca=absent.pem"), "a.cdtp.request"), "absent.pem"),
        (calling(&url("ensq+nsq", "?encoding=xml"), "a"), "encoding"),
        (serving(&nats, "a.b "), "serve.target: it begins or ends with white space"),
        (calling(&nats, "a.b "), "call.target: it begins or ends with white space"),
        (serving(&web, "a/b"), "serve.target"),
        (serving(&lab_url, "broadcast"), "serve.target"),
        (serving(&lab_url, "a").repeat(2), "served already"),
        (calling(&ensq, "no spaces"), "call.target"),
        (calling(&kaa, "a.cdtp.reqest"), "call.target"),
        (event_route((&ensq, "a"), (&nats, "b")), "listen.event: ensq"),
        (event_route((&nats, "a"), (&ensq, "b")), "emit.event: ensq"),
        (event_route((&nats, "a"), (&kaa, "a.tenant.lifecycle.updatd")), "emit.event"),
    ] {
        refusal(check(&text).await?, 2, cause).map_err(|error| error.context(text))?;
    }
    let good = [
        calling(&kaa, "a.cdtp.request") + "timeout = 500\n",
        event_route((&nats, "a.*"), (&kaa, "a.tenant.lifecycle.updated")) + "timeout = \"250ms\"\n",
        event_route((&nats, "a.b"), (&lab_url, "b")),
        route(
            (&format!("{nats}?discoverer=redis://{address}&channels=redis://{address}"), "c.d"),
            (&web, "c"),
        ),
        route((&ensq, "a"), (&url("moleculer+tcp", "/peer"), "a.b")),
        route((&lab_url, "a"), (&format!("ensq+nsq://?lookupd={address}"), "b")),
    ];
    let printed = check(&good.concat()).await?.expect(0)?.text();
    for expected in ["request, timeout 500s\n", ", timeout 250ms\n", ", group mesh-bridge-"] {
        ensure!(printed.contains(expected), "{printed}");
    }
    ensure!(listener.accept().is_err(), "the check made a connection");
    Ok(())
}

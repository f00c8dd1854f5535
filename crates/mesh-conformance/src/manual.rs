//! The README and the pages under `docs/`, so that their Rust code is compiled and run as doctests.

macro_rules! pages {
    ($($name:ident $path:literal,)*) => {$(
        #[doc = include_str!(concat!("../../../", $path))]
        mod $name {}
    )*};
}

pages! {
    readme "README.md",
    cli "docs/cli.md",
    dl_serve "docs/dl-serve.md",
    dripline "docs/dripline.md",
    ensq_rpc "docs/ensq-rpc.md",
    kaa_ism "docs/kaa-ism.md",
    moleculer "docs/moleculer.md",
    moleculer_channels "docs/moleculer-channels.md",
    moleculer_clusters "docs/moleculer-clusters.md",
    moleculer_porting "docs/moleculer-porting.md",
    postman "docs/postman.md",
    reliability "docs/reliability.md",
}

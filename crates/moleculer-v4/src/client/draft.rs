//! What calls and events have in common before they are sent.

use std::{fmt, sync::Arc};

use mesh_core::{Error, Result};

use crate::{
    Content, Context, IntoContent,
    node::{Core, new_id},
    service::context::Head,
    wire::Payload,
};

pub(super) struct Draft<'a> {
    pub(super) core: &'a Arc<Core>,
    pub(super) parent: Option<&'a Context>,
    pub(super) head: Head,
    pub(super) content: Content,
    pub(super) meta: Payload,
    pub(super) headers: Payload,
    /// The first error in building the message, which is reported on sending.
    deferred_error: Option<Error>,
}

impl<'a> Draft<'a> {
    pub(super) fn new(
        core: &'a Arc<Core>,
        parent: Option<&'a Context>,
        name: &str,
        content: impl IntoContent,
    ) -> Self {
        let inherited = parent.map_or_else(Head::default, inherit);
        let mut draft = Self {
            core,
            parent,
            head: Head {
                name: name.into(),
                sender: core.id.clone(),
                level: inherited.level.saturating_add(1),
                ..inherited
            },
            content: Content::default(),
            meta: parent.map(Context::meta).unwrap_or_default(),
            headers: Payload::UNDEFINED,
            deferred_error: None,
        };
        draft.change(|draft| {
            if name.is_empty() {
                return Err(Error::invalid("an action or an event needs a name"));
            }
            draft.content = content.into_content(core.codec())?;
            Ok(())
        });
        draft
    }

    pub(super) fn change(&mut self, change: impl FnOnce(&mut Self) -> Result<()>) {
        if self.deferred_error.is_none() {
            self.deferred_error = change(self).err();
        }
    }

    /// The context, with its id as a number too.
    pub(super) fn finish(mut self) -> Result<(u128, Context, Content)> {
        self.deferred_error.map_or(Ok(()), Err)?;
        let (key, id) = new_id();
        self.head.request_id.get_or_insert_with(|| id.clone());
        self.head.id = id;
        let ctx = Context::new(self.core, self.head, self.meta, self.headers);
        Ok((key, ctx, self.content))
    }
}

/// A lifecycle hook's context is at level 0, and has no id to pass on.
fn inherit(ctx: &Context) -> Head {
    let parent = &ctx.0.head;
    let parent_id = (parent.level > 0).then(|| parent.id.clone());
    Head {
        level: parent.level,
        request_id: parent.request_id.clone().or_else(|| parent_id.clone()),
        parent_id,
        caller: parent.service.clone(),
        tracing: ctx.tracing(),
        deadline: parent.deadline,
        ..Head::default()
    }
}

impl fmt::Debug for Draft<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.head.name.fmt(f)
    }
}

/// The setters of a builder that has a [`Draft`] in its field `draft`.
macro_rules! draft_setters {
    () => {
        /// Sets a member of `meta`, which travels down the whole chain of calls and back.
        pub fn meta(mut self, name: &str, value: impl serde::Serialize) -> Self {
            let codec = self.draft.core.codec();
            self.draft.change(|draft| crate::content::set(codec, &mut draft.meta, name, value));
            self
        }

        /// Sets a header, which only the next handler sees, and only in protocol 5.
        pub fn header(mut self, name: &str, value: impl serde::Serialize) -> Self {
            let codec = self.draft.core.codec();
            self.draft.change(|draft| crate::content::set(codec, &mut draft.headers, name, value));
            self
        }

        /// Sets the id that the whole chain shares.
        pub fn request_id(mut self, id: &str) -> Self {
            self.draft.head.request_id = Some(id.into());
            self
        }

        /// Decides whether the nodes that trace record this chain.
        pub fn tracing(mut self, sampled: bool) -> Self {
            self.draft.head.tracing = Some(sampled);
            self
        }
    };
}
pub(super) use draft_setters;

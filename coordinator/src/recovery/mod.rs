//! Recovery: going on with a statement on other nodes, without doing its committed work again.
//!
//! Each [`Pipeline`] runs in waves, and its nodes back up what it emits. At the end of a wave, its [`PipelineProgress`]
//! gives [`Commit`]s, which say that some segments of the backup are the whole output of some parts. The statement's
//! [`ledger`] collects them. When the nodes change, it plans the [`remainder`]: an ordinary plan, in which the segments
//! that are left take the place of their parts.
//!
//! So no operator has code for recovery. Hash tables and buckets are filled again from the backup, under the new plan's
//! ownership maps, and a message of an old run finds no query.

mod commit;
mod ledger;
mod lineage;
mod pipeline;
mod remainder;

pub use self::commit::{Commit, PipelineProgress};
pub use self::ledger::{Epoch, WorkByNode};
pub use self::pipeline::Pipeline;

//! Counting what DataFusion's own operators hold.

use std::fmt;
use std::sync::Arc;

use datafusion::error::Result;
use datafusion::execution::TaskContext;
use datafusion::execution::disk_manager::{DiskManagerBuilder, DiskManagerMode};
use datafusion::execution::memory_pool::{MemoryPool, MemoryReservation};
use datafusion::execution::runtime_env::RuntimeEnvBuilder;
use evenkeel_common::expr::SESSION;
use evenkeel_common::limits;

use super::{MemoryUse, QueryMemoryPool, Reservation};

/// A context in which DataFusion's memory comes out of `memory_pool`. `holder` names the operator in an error.
pub fn task_within(memory_pool: &Arc<QueryMemoryPool>, holder: &str) -> Result<Arc<TaskContext>> {
    let pool = DataFusionPool { memory: memory_pool.reserve(MemoryUse::Unspillable, 0), holder: holder.to_owned() };
    // DataFusion must not spill: its files would have names, be in another folder, and be written by a worker.
    let no_disk = DiskManagerBuilder::default().with_mode(DiskManagerMode::Disabled);
    let runtime = RuntimeEnvBuilder::new().with_memory_pool(Arc::new(pool)).with_disk_manager_builder(no_disk);
    Ok(Arc::new(TaskContext::from(&*SESSION).with_runtime(runtime.build_arc()?)))
}

struct DataFusionPool {
    memory: Reservation,
    holder: String,
}

impl MemoryPool for DataFusionPool {
    fn name(&self) -> &str {
        &self.holder
    }

    fn grow(&self, _: &MemoryReservation, bytes: usize) {
        self.memory.grow(bytes);
    }

    fn shrink(&self, _: &MemoryReservation, bytes: usize) {
        self.memory.shrink(bytes);
    }

    fn try_grow(&self, _: &MemoryReservation, bytes: usize) -> Result<()> {
        limits::check()?;
        let allowed = self.memory.try_grow(bytes, &self.holder);
        // DataFusion would answer a refusal by trying to spill, and give its own reason for failing.
        self.memory.memory_pool.uplink.check(allowed.clone());
        Ok(allowed?)
    }

    fn reserved(&self) -> usize {
        self.memory.bytes()
    }
}

impl fmt::Display for DataFusionPool {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.holder)
    }
}

impl fmt::Debug for DataFusionPool {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

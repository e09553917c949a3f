//! The cores that this process may use, how near they are to each other, and keeping a thread on them.

/// A logical CPU.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Core {
    /// The operating system's number for it.
    pub cpu: usize,
    /// Its NUMA node.
    pub numa: usize,
}

/// The cores in this thread's affinity mask, with those that share caches and memory side by side.
pub fn cores() -> Vec<Core> {
    let allowed = os::allowed_cpus();
    #[cfg(feature = "hwloc")]
    if let Some(cores) = hwloc::cores(&allowed) {
        return cores;
    }
    allowed.into_iter().map(|cpu| Core { cpu, numa: 0 }).collect()
}

/// Keeps this thread, and those that it starts from now on, on `cpus`. Some systems ignore the request.
pub fn confine(cpus: &[usize]) {
    #[cfg(feature = "hwloc")]
    if hwloc::bind(cpus).is_some() {
        return;
    }
    os::set_affinity(cpus);
}

/// Asks that this thread be run as soon as it wakes, though a worker is using its core. Its share stays the same.
pub fn favour_latency() {
    os::shorten_time_slice();
}

/// The other workers in the order that `worker` visits their queues: round the circle, its own NUMA node first.
pub fn neighbours(worker: usize, numa: &[usize]) -> Vec<usize> {
    let mut others: Vec<usize> = (1..numa.len()).map(|step| (worker + step) % numa.len()).collect();
    others.sort_by_key(|other| numa[*other] != numa[worker]);
    others
}

#[cfg(feature = "hwloc")]
mod hwloc {
    use hwloc2::{CpuBindFlags, CpuSet, ObjectType, Topology};

    use super::Core;

    pub fn cores(allowed: &[usize]) -> Option<Vec<Core>> {
        let topology = Topology::new()?;
        // Listing NUMA nodes panics in hwloc2 2.2, so each CPU is asked for its own.
        let units = topology.objects_with_type(&ObjectType::PU).ok()?;
        let core = |unit: &&hwloc2::TopologyObject| Core {
            cpu: unit.os_index() as usize,
            numa: unit.nodeset().map_or(0, |nodes| nodes.first().max(0) as usize),
        };
        // With a synthetic topology, which is for trying placement out, the affinity mask is ignored.
        let is_made_up = std::env::var_os("HWLOC_SYNTHETIC").is_some();
        let cores: Vec<Core> =
            units.iter().map(core).filter(|core| is_made_up || allowed.contains(&core.cpu)).collect();
        (is_made_up || cores.len() == allowed.len()).then_some(cores)
    }

    pub fn bind(cpus: &[usize]) -> Option<()> {
        let mut set = CpuSet::new();
        cpus.iter().for_each(|cpu| set.set(*cpu as u32));
        Topology::new()?.set_cpubind(set, CpuBindFlags::CPUBIND_THREAD).ok()
    }
}

fn assumed_cpus() -> Vec<usize> {
    (0..std::thread::available_parallelism().map_or(1, usize::from)).collect()
}

#[cfg(target_os = "linux")]
mod os {
    const SET_BYTES: usize = size_of::<libc::cpu_set_t>();

    pub fn allowed_cpus() -> Vec<usize> {
        // SAFETY: a `cpu_set_t` is plain bits, its size is passed with it, and every index is inside it.
        unsafe {
            let mut set: libc::cpu_set_t = std::mem::zeroed();
            if libc::sched_getaffinity(0, SET_BYTES, &mut set) != 0 {
                return super::assumed_cpus();
            }
            (0..SET_BYTES * 8).filter(|cpu| libc::CPU_ISSET(*cpu, &set)).collect()
        }
    }

    pub fn set_affinity(cpus: &[usize]) {
        // SAFETY: as above.
        unsafe {
            let mut set: libc::cpu_set_t = std::mem::zeroed();
            cpus.iter().filter(|cpu| **cpu < SET_BYTES * 8).for_each(|cpu| libc::CPU_SET(*cpu, &mut set));
            libc::sched_setaffinity(0, SET_BYTES, &set);
        }
    }

    /// From Linux 6.12 on, a thread with a shorter slice preempts one with a longer. Before that, this does nothing.
    pub fn shorten_time_slice() {
        // SAFETY: a `sched_attr` is plain integers, and both calls are given its size.
        unsafe {
            let mut attributes: libc::sched_attr = std::mem::zeroed();
            if libc::syscall(libc::SYS_sched_getattr, 0, &mut attributes, size_of::<libc::sched_attr>(), 0) == 0 {
                attributes.sched_runtime = 100_000;
                libc::syscall(libc::SYS_sched_setattr, 0, &attributes, 0);
            }
        }
    }
}

#[cfg(not(target_os = "linux"))]
mod os {
    pub fn allowed_cpus() -> Vec<usize> {
        super::assumed_cpus()
    }

    pub fn set_affinity(_: &[usize]) {}

    pub fn shorten_time_slice() {}
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_worker_visits_its_own_numa_node_first() {
        assert_eq!(neighbours(1, &[0, 0, 0, 1, 1, 1]), [2, 0, 3, 4, 5]);
    }

    #[cfg(target_os = "linux")]
    #[test]
    #[expect(clippy::disallowed_methods, reason = "affinity is of real threads")]
    fn a_confined_thread_has_only_that_core() {
        let last = *cores().last().unwrap();
        let confined = std::thread::spawn(move || {
            confine(&[last.cpu]);
            cores()
        });
        assert_eq!(confined.join().unwrap(), [last]);
    }
}

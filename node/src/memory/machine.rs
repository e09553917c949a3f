//! How much memory this process may have.

use std::path::Path;

/// The memory of this machine, or the least limit of the control groups that this process is in.
pub fn machine_memory_bytes() -> u64 {
    // SAFETY: `sysconf` takes no pointers.
    let physical = unsafe { libc::sysconf(libc::_SC_PHYS_PAGES) as u64 * libc::sysconf(libc::_SC_PAGESIZE) as u64 };
    let groups = std::fs::read_to_string("/proc/self/cgroup").unwrap_or_default();
    cgroup_limit(Path::new("/sys/fs/cgroup"), &groups).map_or(physical, |limit| limit.min(physical))
}

/// `groups` has a line `id:controllers:path` for each hierarchy. A limit on any group above the process's own binds it
/// too. In a container, the path may be the host's while the mount shows only the container's group, at its top.
fn cgroup_limit(mount: &Path, groups: &str) -> Option<u64> {
    let hierarchies = groups.lines().filter_map(|line| match line.split_once(':')?.1.split_once(':')? {
        ("", path) => Some((mount.to_owned(), path, &["memory.max", "memory.high"][..])),
        (controllers, path) if controllers.split(',').any(|name| name == "memory") => {
            Some((mount.join("memory"), path, &["memory.limit_in_bytes"][..]))
        }
        _ => None,
    });
    let mut limits = Vec::new();
    for (top, path, files) in hierarchies {
        for group in Path::new(path.trim_start_matches('/')).ancestors() {
            let read =
                |file: &&str| std::fs::read_to_string(top.join(group).join(file)).ok()?.trim().parse::<u64>().ok();
            limits.extend(files.iter().filter_map(read));
        }
    }
    limits.into_iter().min()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_least_limit_on_the_way_to_the_top_counts() {
        let mount = tempfile::tempdir().unwrap();
        for (file, limit) in [
            ("team/job/memory.max", "max\n"),
            ("team/memory.max", "2000\n"),
            ("other/memory.max", "1\n"),
            ("memory/memory.limit_in_bytes", "3000\n"),
        ] {
            let file = mount.path().join(file);
            std::fs::create_dir_all(file.parent().unwrap()).and_then(|()| std::fs::write(file, limit)).unwrap();
        }
        assert_eq!(cgroup_limit(mount.path(), "0::/team/job\n"), Some(2000));
        assert_eq!(cgroup_limit(mount.path(), "5:cpu:/other\n4:memory:/docker/abc\n"), Some(3000));
        assert_eq!(cgroup_limit(mount.path(), "0::/\n"), None);
    }
}

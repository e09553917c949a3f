//! The shell on a pseudo-terminal, and statements from a pipe.

use std::fs::File;
use std::io::{BufRead, BufReader, Read, Write};
use std::os::fd::FromRawFd;
use std::os::unix::process::CommandExt;
use std::process::Stdio;
use std::sync::{Arc, Mutex};

use crate::harness::{corpus_data, evenkeel, eventually};

#[test]
fn the_shell_completes_edits_fits_cancels_and_remembers() {
    let (home, size) =
        (tempfile::tempdir().unwrap(), libc::winsize { ws_row: 24, ws_col: 60, ws_xpixel: 0, ws_ypixel: 0 });
    let (mut near, mut far) = (0, 0);
    // SAFETY: the pointers are to live values or null, and the descriptors that it gives are nobody else's.
    let (mut keyboard, terminal) = unsafe {
        assert_eq!(libc::openpty(&mut near, &mut far, std::ptr::null_mut(), std::ptr::null(), &size), 0);
        (File::from_raw_fd(near), File::from_raw_fd(far))
    };
    let mut command = evenkeel(&corpus_data(), "sql --data .");
    command.env("XDG_STATE_HOME", home.path()).env("TERM", "xterm");
    command.stdin(terminal.try_clone().unwrap()).stdout(terminal.try_clone().unwrap()).stderr(terminal);
    // SAFETY: both calls are safe after a fork. They make the terminal the child's own, so that Ctrl-C reaches it.
    let mut shell = unsafe {
        command.pre_exec(|| {
            libc::setsid();
            libc::ioctl(0, libc::TIOCSCTTY, 0);
            Ok(())
        })
    }
    .spawn()
    .unwrap();
    let (screen, mut output) = (Arc::new(Mutex::new(Vec::new())), keyboard.try_clone().unwrap());
    let shown = screen.clone();
    std::thread::spawn(move || {
        let mut bytes = [0; 1024];
        while let Ok(count @ 1..) = output.read(&mut bytes) {
            shown.lock().unwrap().extend(&bytes[..count]);
        }
    });
    let mut type_in = |keys: &str, expected: &[&str]| {
        keyboard.write_all(keys.as_bytes()).unwrap();
        eventually(&format!("{keys:?} shows {expected:?}"), || {
            let text = String::from_utf8_lossy(&screen.lock().unwrap()).into_owned();
            expected.iter().try_fold(&*text, |rest, words| Some(rest.split_once(words)?.1)).map(drop)
        });
        screen.lock().unwrap().clear();
    };
    type_in("", &["evenkeel> "]);
    type_in("select count(*)\rfrom regio\t where r_na\t = 'Asia';\r", &["1 row in", "evenkeel> "]);
    type_in("select repeat('x', 200) as wide;\r", &[&format!("{}…", "x".repeat(59)), "evenkeel> "]);
    type_in("select count(*) from range(90000000000);\r", &["operators done"]);
    type_in("\x03", &["cancelled", "evenkeel> "]);
    type_in("describe regions;\r", &["r_name", "2 rows", "evenkeel> "]);
    type_in("\x04", &[]);
    assert!(shell.wait().unwrap().success());
    let history = std::fs::read_to_string(home.path().join("evenkeel/history")).unwrap();
    assert!(history.contains("from regions where r_name = 'Asia';"), "{history}");
}

#[test]
fn a_statement_from_a_pipe_is_answered_before_the_pipe_ends() {
    let mut child = evenkeel(&corpus_data(), "sql --format json").stdin(Stdio::piped()).spawn().unwrap();
    let (mut input, mut lines) = (child.stdin.take().unwrap(), BufReader::new(child.stdout.take().unwrap()).lines());
    input.write_all(b"select 'a;\nb' as v;\nselect 2\nas v").unwrap();
    assert_eq!(lines.next().unwrap().unwrap(), r#"{"v":"a;\nb"}"#);
    drop(input);
    assert_eq!(lines.next().unwrap().unwrap(), r#"{"v":2}"#);
    assert!(child.wait().unwrap().success());
}

//! A real nginx with an empty document root. It listens on a socket in its own folder, so tests need no ports.

use std::fs;
use std::io::{Read, Write};
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::process::{Child, Command, Output, Stdio};
use std::time::{Duration, Instant};

use honeyctl::redirects::{self, HASH_BUCKET_SIZE, HASH_MAX_SIZE, HTTP_CONF, SERVER_CONF, SPLIT_MAP};
use tempfile::TempDir;

#[derive(Clone, Copy, Debug)]
pub enum Setup {
    /// `map $uri $to` and one `if`, with nginx's default sizes.
    Plain,
    /// What a honeyctl site has.
    Full,
    /// A site whose fleet has its own copy of the first templates: of the `http` one, and of the `server` one.
    Released(bool, bool),
}

pub const RELEASED_HTTP: &str = include_str!("released/redirects-http.conf");
pub const RELEASED_SERVER: &str = include_str!("released/redirects-server.conf");

impl Setup {
    pub fn templates(self) -> (&'static str, &'static str) {
        let pick = |old, released, today| if old { released } else { today };
        let (http, server) = if let Self::Released(http, server) = self { (http, server) } else { (false, false) };
        (pick(http, RELEASED_HTTP, HTTP_CONF), pick(server, RELEASED_SERVER, SERVER_CONF))
    }
}

pub struct Nginx {
    process: Child,
    folder: TempDir,
}

pub fn split_map(file: &Path, folder: &Path) -> Output {
    let script = format!("set -euo pipefail\n{SPLIT_MAP}\nsplit_map \"$@\"");
    Command::new("bash").args(["-c", &script, "bash"]).args([file, folder]).output().unwrap()
}

/// Each map becomes the site `siteN.example.org`.
fn configure(setup: Setup, maps: &[&[u8]]) -> Result<TempDir, String> {
    let folder = tempfile::tempdir().unwrap();
    let root = folder.path().display();
    let mut http = match setup {
        Setup::Plain => String::new(),
        Setup::Full | Setup::Released(..) => {
            format!("map_hash_bucket_size {HASH_BUCKET_SIZE}; map_hash_max_size {HASH_MAX_SIZE};\n")
        }
    };
    for (number, map) in maps.iter().enumerate() {
        let (file, dir) = (format!("{root}/{number}.map"), format!("{root}/{number}"));
        fs::write(&file, map).unwrap();
        let fill = |template: &str| template.replace("@id@", &format!("s{number}")).replace("@dir@", &dir);
        let (maps, server) = match setup {
            Setup::Plain => (format!("map $uri $to@id@ {{ include {file}; }}"), "if ($to@id@) { return 301 $to@id@; }"),
            Setup::Full | Setup::Released(..) => {
                let split = split_map(file.as_ref(), dir.as_ref());
                if !split.status.success() {
                    return Err(String::from_utf8_lossy(&split.stderr).into());
                }
                (setup.templates().0.to_owned(), setup.templates().1)
            }
        };
        http += &fill(&format!(
            "{maps}\nserver {{ listen unix:{root}/socket; server_name site{number}.example.org; root {root}/www;\n{server} }}\n"
        ));
    }
    let temp = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"].map(|name| format!("{name}_temp_path {root}/tmp;"));
    let conf = format!(
        "daemon off; master_process off; pid {root}/pid; error_log stderr warn; events {{}}\n\
         http {{ access_log {root}/access.log; log_not_found off; absolute_redirect off; {}\n{http} }}\n",
        temp.concat()
    );
    fs::write(folder.path().join("nginx.conf"), conf).unwrap();
    Ok(folder)
}

fn command(folder: &Path) -> Command {
    let mut command = Command::new(crate::nginx_program());
    command.args(["-e", "stderr", "-p"]).arg(folder).arg("-c").arg(folder.join("nginx.conf"));
    command
}

/// What `nginx -t` printed, as an error if it failed.
pub fn test(setup: Setup, maps: &[&[u8]]) -> Result<String, String> {
    let output = command(configure(setup, maps)?.path()).arg("-tq").output().expect("nginx must be installed");
    let said = String::from_utf8_lossy(&output.stderr).into();
    if output.status.success() { Ok(said) } else { Err(said) }
}

impl Nginx {
    pub fn serve(setup: Setup, map: &[u8]) -> Self {
        Self::serve_sites(setup, &[map])
    }

    pub fn serve_sites(setup: Setup, maps: &[&[u8]]) -> Self {
        let folder = configure(setup, maps).unwrap();
        let log = fs::File::create(folder.path().join("error.log")).unwrap();
        let process = command(folder.path()).stdin(Stdio::null()).stderr(log).spawn().expect("nginx must be installed");
        let mut nginx = Self { process, folder };
        let deadline = Instant::now() + Duration::from_secs(60);
        while UnixStream::connect(nginx.folder.path().join("socket")).is_err() {
            let alive = nginx.process.try_wait().unwrap().is_none() && Instant::now() < deadline;
            assert!(alive, "{}\n{}", nginx.file("error.log"), String::from_utf8_lossy(maps[0]));
            std::thread::sleep(Duration::from_millis(5));
        }
        nginx
    }

    pub fn file(&self, name: &str) -> String {
        fs::read_to_string(self.folder.path().join(name)).unwrap()
    }

    pub fn add_page(&self, file: &str) {
        let path = self.folder.path().join("www").join(file);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, file).unwrap();
    }

    /// The status and, after a space, the location.
    pub fn get(&self, target: &str) -> String {
        self.get_from(0, target)
    }

    pub fn get_from(&self, site: usize, target: &str) -> String {
        self.get_at(&format!("site{site}.example.org"), target)
    }

    /// The first site answers for any name that no other has.
    pub fn get_at(&self, host: &str, target: &str) -> String {
        let response = self.response(host, target);
        let location = response.split("\r\n").find_map(|line| line.strip_prefix("Location: "));
        answer(response[9..12].parse().unwrap(), location)
    }

    pub fn response(&self, host: &str, target: &str) -> String {
        let mut stream = UnixStream::connect(self.folder.path().join("socket")).unwrap();
        stream.set_read_timeout(Some(Duration::from_secs(30))).unwrap();
        stream.write_all(format!("GET {target} HTTP/1.0\r\nHost: {host}\r\n\r\n").as_bytes()).unwrap();
        let mut response = Vec::new();
        stream.read_to_end(&mut response).unwrap();
        String::from_utf8_lossy(&response).into()
    }

    #[track_caller]
    pub fn expect(&self, answers: &[(&str, &str)]) {
        for (target, answer) in answers {
            assert_eq!(self.get(target), *answer, "{target}\n{}", self.file("0.map"));
        }
    }

    /// Sends the probe of each entry that has one, and says how many did.
    #[track_caller]
    pub fn probe(&self, map: &[u8]) -> usize {
        let probes: Vec<_> = redirects::entries(map).iter().filter_map(|entry| entry.probe()).collect();
        for probe in &probes {
            self.expect(&[(&probe.path, &answer(probe.status, probe.location.as_deref()))]);
        }
        probes.len()
    }
}

pub fn answer(status: u16, location: Option<&str>) -> String {
    location.map_or(status.to_string(), |location| format!("{status} {location}"))
}

impl Drop for Nginx {
    fn drop(&mut self) {
        let _ = self.process.kill();
        let _ = self.process.wait();
    }
}

# Each package's programs, the main one first. A bare name is in /usr/bin.
cpu:
{
  alsa-utils = "aplay amixer arecord speaker-test";
  bash = "bash /bin/sh";
  bubblewrap = "bwrap";
  coreutils = ''
    [ b2sum base32 base64 basename basenc cat chgrp chmod chown /usr/sbin/chroot cksum comm cp csplit cut date dd
    df dir dircolors dirname du echo env expand expr factor false fmt fold groups head hostid id install join kill
    link ln logname ls md5sum mkdir mkfifo mknod mktemp mv nice nl nohup nproc numfmt od paste pathchk pr printenv
    printf ptx pwd readlink realpath rm rmdir seq sha1sum sha224sum sha256sum sha384sum sha512sum shred shuf sleep
    sort split stat stdbuf stty sum sync tac tail tee test timeout touch tr true truncate tsort tty uname unexpand
    uniq unlink uptime users wc who whoami yes
  '';
  curl = "curl";
  diffutils = "diff cmp diff3 sdiff";
  espeak-ng = "espeak-ng";
  findutils = "find xargs";
  fish = "fish";
  freerdp = "xfreerdp3";
  gawk = "gawk awk";
  gcc = "gcc ${cpu}-linux-gnu-gcc ${cpu}-linux-gnu-g++ ${cpu}-linux-gnu-gcc-ar cc c++ cpp g++ ar as ld nm ranlib strip ${cpu}-linux-gnu-as ${cpu}-linux-gnu-ld";
  getent = "getent getconf iconv locale";
  git = "git git-receive-pack git-shell git-upload-archive git-upload-pack";
  gnugrep = "grep egrep fgrep";
  gnumake = "make";
  gnupatch = "patch";
  gnused = "sed";
  gnutar = "tar";
  gzip = "gzip gunzip zcat";
  hostname = "hostname";
  hugo = "hugo";
  iproute2 = "ip ss";
  iputils = "ping";
  libffi = "";
  libxml2 = "";
  libxslt = "";
  libyaml = "";
  nftables = "/usr/sbin/nft";
  nginx = "/usr/sbin/nginx";
  nix = ''
    /lab/traced/nix /lab/traced/nix-build /lab/traced/nix-instantiate nix-channel nix-collect-garbage
    nix-copy-closure nix-daemon nix-env nix-hash nix-prefetch-url nix-shell nix-store
  '';
  nodejs = "";
  openssh = "ssh scp sftp ssh-add ssh-agent ssh-keygen ssh-keyscan /usr/sbin/sshd";
  openssl = "openssl";
  piper-tts = "";
  pkg-config = "pkg-config ${cpu}-linux-gnu-pkg-config";
  procps = "ps free pgrep pidwait pkill top vmstat w watch /usr/sbin/sysctl";
  pulseaudio = "pulseaudio pacat pacmd pactl paplay parec parecord";
  python3 = "python3";
  rsync = "rsync";
  shadow = "/usr/sbin/nologin passwd /usr/sbin/chpasswd /usr/sbin/groupadd /usr/sbin/useradd /usr/sbin/userdel /usr/sbin/usermod";
  systemd = ''
    systemctl bootctl busctl hostnamectl journalctl loginctl systemd-analyze systemd-cat systemd-cgls systemd-detect-virt
    systemd-escape systemd-inhibit systemd-notify systemd-run systemd-tmpfiles /usr/sbin/poweroff /usr/sbin/reboot
    /usr/sbin/shutdown
  '';
  util-linux = ''
    flock chrt fallocate findmnt getopt ionice kill logger lsblk lscpu mount mountpoint namei nsenter prlimit
    renice /usr/sbin/runuser script setpriv setsid taskset umount unshare
  '';
  which = "which";
  xz = "xz unxz xzcat";
  zlib = "";
  zstd = "zstd unzstd zstdcat";
}

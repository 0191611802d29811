# buildFHSEnv, on real bubblewrap. As in nixpkgs, /usr/bin holds the programs of the packages, /bin leads there, /etc is
# all but empty, and the other folders at the top are the host's. Libraries and headers are Debian's, whatever is named.
pkgs:
{ name, targetPkgs ? _: [ ], runScript ? "bash", extraOutputsToInstall ? [ ] }:
let
  base = with pkgs; [ bash coreutils diffutils findutils gawk gnugrep gnused gnutar gzip xz ];

  # Debian's own /usr is at /.debian in there.
  programs = pkgs.runCommand "${name}-fhsenv-rootfs" { packages = targetPkgs pkgs ++ base; } ''
    shopt -s nullglob
    mkdir $out
    for package in $packages; do
      for program in $package/bin/*; do
        target=$(readlink -f $program)
        [[ -L $out/''${program##*/} ]] || ln -s "''${target/#\/usr/\/.debian}" "$out/''${program##*/}"
      done
    done
    # Ruby's wrappers start the real one by this name.
    ln -sf /.debian/bin/ruby3.3 $out/ruby3.3
  '';
in
pkgs.writeShellScriptBin name ''
  flags=(--dev-bind /dev /dev --proc /proc --chdir "$PWD" --die-with-parent --ro-bind /usr /.debian --ro-bind /usr /usr
    --tmpfs /usr/bin --symlink /usr/bin /bin --tmpfs /etc --ro-bind /etc /.host-etc)
  for path in /*; do
    case $path in
      /dev | /proc | /etc | /usr | /bin) ;;
      /lib* | /sbin) flags+=(--symlink "/usr$path" "$path") ;;
      *) [[ ! -d $path ]] || flags+=(--bind "$path" "$path") ;;
    esac
  done
  for file in static nix passwd group hosts resolv.conf nsswitch.conf profiles localtime zoneinfo os-release ssl ld.so.cache alternatives; do
    [[ ! -e /etc/$file ]] || flags+=(--symlink "/.host-etc/$file" "/etc/$file")
  done
  declare -A linked
  while read -r program target; do
    linked[$program]=yes
    flags+=(--symlink "$target" "/usr/bin/$program")
  done < <(/usr/bin/find ${programs} -type l -printf '%f %l\n')
  # The system's own programs are links to /usr/bin, and must go on working.
  for program in /run/current-system/sw/bin/*; do
    program=''${program##*/}
    [[ -n ''${linked[$program]} || ! -e /usr/bin/$program ]] || flags+=(--symlink "/.debian/bin/$program" "/usr/bin/$program")
  done
  PATH=/run/wrappers/bin:/usr/bin:$PATH exec ${pkgs.bubblewrap}/bin/bwrap "''${flags[@]}" ${runScript} "$@"
''

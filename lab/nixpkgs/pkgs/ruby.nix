# Ruby and its gems. As in nixpkgs, a Ruby sees its own gems and those that it was given, and none of Debian's others.
pkgs:
let
  inherit (pkgs) lib;

  # A package of these programs, for a Ruby with these gems and all that they depend on.
  withGems = name: programs: gems: pkgs.runCommand name { inherit gems programs; } ''
    mkdir -p $out/bin $out/libexec
    ruby ${./link-gems.rb} $out/lib/ruby/gems $gems
    for program in $programs; do
      script=
      if [[ $program != ruby ]]; then
        script=$out/libexec/$program
        cp /usr/bin/$program $script
      fi
      printf '%s\n' '#!${pkgs.runtimeShell}' 'export DEBIAN_DISABLE_RUBYGEMS_INTEGRATION=1' \
        "''${gems:+export GEM_PATH=$out/lib/ruby/gems}" "exec /usr/bin/ruby3.3 $script \"\$@\"" >$out/bin/$program
      chmod +x $out/bin/$program
    done
    # The name that Debian's Ruby writes into the scripts of gems.
    [[ " $programs " != *' ruby '* ]] || ln -s ruby $out/bin/ruby3.3
  '';

  plugins = map (name: "jekyll-${name}");
  rubyPrograms = [ "ruby" "gem" "bundle" "bundler" ];

  # Debian has few of its gems beyond these, and of its themes only minima. link-gems.rb makes up the others.
  gems.github-pages = [ "jekyll" "minima" ] ++ plugins [
    "avatar" "default-layout" "feed" "gist" "github-metadata" "include-cache" "mentions" "optional-front-matter"
    "paginate" "readme-index" "redirect-from" "relative-links" "seo-tag" "sitemap" "titles-from-headings"
  ] ++ map (name: "jekyll-theme-${name}") [
    "architect" "cayman" "dinky" "hacker" "leap-day" "merlot" "midnight" "minimal" "modernist" "primer" "slate"
    "tactile" "time-machine"
  ];

  ruby = withGems "ruby-3.3" rubyPrograms [ ] // {
    withPackages = select: withGems "ruby-3.3-with-packages" (rubyPrograms ++ [ "jekyll" ]) (lib.concatLists (select gems));
  };
in
{
  inherit ruby;
  ruby_3_2 = throw "ruby_3_2 has been removed";
  ruby_3_3 = ruby;
  bundler = withGems "bundler" [ "bundle" "bundler" ] [ ];
  jekyll = withGems "jekyll" [ "jekyll" ] ([ "jekyll" ] ++ plugins [ "avatar" "mentions" "seo-tag" "sitemap" ]);
}

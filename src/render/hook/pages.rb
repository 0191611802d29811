# Gives a site's configuration what GitHub Pages would add to it.
#
# Reads: the HONEYCTL_ variables that jekyll.sh sets. Owns: nothing.

module Honeyctl
  module Pages
    PLUGINS = %w[
      jekyll-gist jekyll-github-metadata jekyll-paginate jekyll-relative-links jekyll-optional-front-matter
      jekyll-readme-index jekyll-default-layout jekyll-titles-from-headings
    ].freeze

    # What `site.github` says of the site's address.
    module Here
      def html_url
        ENV.fetch("HONEYCTL_URL")
      end

      def baseurl
        Pages.top
      end
    end

    # Of a repository that GitHub does not have, there is nothing to ask it.
    module Offline
      %i[repository repository? organization user pages latest_release].each { |call| define_method(call) { |*| false } }
      %i[contributors releases list_repos organization_public_members].each { |call| define_method(call) { |*| [] } }
    end

    # The plugin fills these in with objects that differ at each run, which would empty Jekyll's cache each time.
    module WarmCache
      def clear_if_config_changed(config)
        super(config.reject { |key, _| %w[title description].include?(key) })
      end
    end

    class << self
      # The baseurl of a site at the top of its domain.
      attr_reader :top

      def configure(config)
        add_defaults(config) if ENV["HONEYCTL_PAGES"]
        locate(config) if ENV["HONEYCTL_PAGES"] || Gem.loaded_specs.key?("jekyll-github-metadata")
      end

      private

      def add_defaults(config)
        plugins = Array(config["plugins"]) | Array(config["gems"]) | PLUGINS
        plugins |= ["jekyll-remote-theme"] if config["remote_theme"]
        plugins |= ["jekyll-coffeescript"] if Dir.glob("**/*.coffee", base: config["source"]).grep_v(/node_modules/).any?
        case config["markdown"].to_s.downcase
        when "gfm", "commonmarkghpages"
          plugins |= ["jekyll-commonmark-ghpages"]
          config["markdown"] = "CommonMarkGhPages"
          config["commonmark"] ||= { "extensions" => %w[table strikethrough autolink tagfilter], "options" => %w[unsafe footnotes] }
        when "redcarpet", "rdiscount", "maruku"
          config["markdown"] = "kramdown"
        end
        config["plugins"] = plugins
        config["whitelist"] = Array(config["whitelist"]) | plugins
        config["theme"] = "jekyll-theme-primer" unless config.key?("theme") || config["remote_theme"]
        config["highlighter"] = "rouge" if config["highlighter"] == "pygments"
        config["exclude"] = Array(config["exclude"]) | ["CNAME"]
        config["gist"] = { "noscript" => false }
      end

      # Whether the layouts put a name straight after the baseurl. Where they put a slash, two would name a host.
      def needs_slash?(source)
        files = Dir.glob("_{layouts,includes}/**/*.html", base: source).map { |file| File.join(source, file) }
        files.any? { |file| File.file?(file) && File.binread(file).match?(/site\.baseurl\s*\}\}\w/n) }
      end

      # Left to itself, the metadata plugin would place the site on GitHub, or fail for want of a repository's name.
      def locate(config)
        config["url"] ||= ENV.fetch("HONEYCTL_URL")
        @top = config["baseurl"] == "/" && needs_slash?(config["source"]) ? "/" : ""
        config["baseurl"] = top if config["baseurl"].nil? || config["baseurl"] == "/"
        require "jekyll-github-metadata"
        Jekyll::GitHubMetadata::Repository.prepend(Here)
        Jekyll::Cache.singleton_class.prepend(WarmCache) if defined?(Jekyll::Cache)
        return if config["repository"].to_s.include?("/") || ENV["PAGES_REPO_NWO"]

        ENV["PAGES_REPO_NWO"] = ENV.fetch("HONEYCTL_GITHUB") do
          Jekyll::GitHubMetadata::Client.prepend(Offline)
          "#{ENV['HONEYCTL_DOMAIN']}/#{ENV['HONEYCTL_DOMAIN']}"
        end
      end
    end
  end
end

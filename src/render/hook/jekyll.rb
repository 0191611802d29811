# Watches and steers Jekyll from within. It is loaded through RUBYOPT rather than as a plugin, so that it also works
# in safe mode and with the github-pages gem.
#
# Reads: the HONEYCTL_ variables that jekyll.sh sets. Owns: the file $HONEYCTL_REPORT, a fact a line.

require_relative "pages"

module Honeyctl
  def self.report(*words)
    File.open(ENV.fetch("HONEYCTL_REPORT"), "a") { |file| file.puts(words.join(" ").tr("\n", " ")) }
  end

  # Puts `addition` in front of the class `name`, as soon as that is defined.
  def self.prepend_to(name, addition)
    TracePoint.new(:end) do |point|
      next unless Module.instance_method(:name).bind(point.self).call == name

      point.self.prepend(addition)
      point.disable
    end.enable
  end

  module Site
    PLAIN_PATH = %r{\A(/[[:word:]~-][[:word:].~-]*)+\z}

    def initialize(config)
      Pages.configure(config)
      config["baseurl"] = "" if ENV["HONEYCTL_NO_BASEURL"] || !servable?(config["baseurl"])
      Jekyll::Publisher.prepend(Publisher)
      super
      raise Jekyll::Errors::FatalException, "it was not loaded" if self.config["remote_theme"] && !theme
    rescue StandardError
      if config["remote_theme"]
        Jekyll.logger.error "Remote theme:", "#{config['remote_theme']} needs the plugin jekyll-remote-theme and a way to GitHub."
      end
      raise
    end

    def write
      super
      Honeyctl.report("baseurl", baseurl_path(config["baseurl"]))
      host = config["url"].to_s[%r{\A(?:https?:)?//([^/:]+)}i, 1]
      Honeyctl.report("host", host.downcase) if host
    end

    private

    # Empty for a baseurl that is none, or a whole URL.
    def baseurl_path(baseurl)
      path = baseurl.to_s
      path.match?(%r{\A(https?:)?//.}i) ? "" : "/#{path}".squeeze("/").chomp("/")
    end

    def servable?(baseurl)
      path = baseurl_path(baseurl)
      path.empty? || path.match?(PLAIN_PATH)
    end
  end

  module Publisher
    def hidden_in_the_future?(thing)
      hidden = super
      Honeyctl.report("due", thing.date.to_i, thing.relative_path) if hidden && thing.data.fetch("published", true)
      hidden
    end
  end

  prepend_to("Jekyll::Site", Site)
end

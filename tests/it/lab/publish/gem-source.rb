# Usage, on a lab host's console: ruby - GEM... Fills the working folder with a gem server's files, in the form of its
# compact index. It offers these gems of Debian with all that they need, and two of its own:
# `wax`, in two versions, which is C, and `pollen`, which comes precompiled for Linux and for a Mac.
require "digest"
require "fileutils"
require "rubygems/package"
require "tmpdir"

TOP = Dir.pwd
FileUtils.mkdir(%w[gems info])

def offer(name, version, files: {}, from: nil)
  Dir.mktmpdir do |folder|
    Dir.chdir(folder) do
      system("cp", "-rLT", from.full_gem_path, ".") if from && File.directory?(from.full_gem_path)
      system("cp", "-rLT", from.extension_dir, "lib") if from && File.directory?(from.extension_dir)
      files.each { |path, text| FileUtils.mkdir_p(File.dirname(path)) && File.write(path, text) }
      spec = Gem::Specification.new(name, version)
      spec.summary = name
      spec.files = Dir.glob("**/*").reject { |path| File.directory?(path) }
      yield spec
      file = "#{TOP}/gems/#{spec.file_name}"
      Gem::DefaultUserInteraction.use_ui(Gem::SilentUI.new) { Gem::Package.build(spec, true, false, file) }
      needs = spec.runtime_dependencies.map { |other| "#{other.name}:#{other.requirements_list.join('&')}" }
      File.write("#{TOP}/info/#{name}", "---\n") unless File.exist?("#{TOP}/info/#{name}")
      line = "#{spec.full_name.delete_prefix("#{name}-")} #{needs.join(',')}|checksum:#{Digest::SHA256.file(file)}\n"
      File.write("#{TOP}/info/#{name}", line, mode: "a")
    end
  end
end

debian = ARGV.map { |name| Gem::Specification.find_by_name(name) }
debian.each { |gem| debian.concat(gem.runtime_dependencies.map(&:to_spec) - debian) }
debian.each do |gem|
  offer(gem.name, gem.version.release, from: gem) do |spec|
    spec.require_paths = gem.raw_require_paths
    spec.bindir = gem.bindir
    spec.executables = gem.executables.select { |program| File.file?("#{gem.bindir}/#{program}") }
    spec.dependencies.concat(gem.runtime_dependencies)
  end
end

%w[1.0 2.0].each do |version|
  offer("wax", version, files: {
    "ext/extconf.rb" => "require 'mkmf'; create_makefile('wax')",
    "ext/wax.c" => "#include <ruby.h>\nvoid Init_wax(void) { rb_define_global_const(\"WAX\", rb_str_new_cstr(\"wax #{version}\")); }\n"
  }) { |spec| spec.extensions = ["ext/extconf.rb"] }
end
["#{Gem::Platform.local.cpu}-linux", "arm64-darwin"].each do |platform|
  offer("pollen", "1.0", files: { "lib/pollen.rb" => "POLLEN = '#{platform[/\w+$/]}'" }) { |spec| spec.platform = platform }
end

versions = Dir["info/*"].map do |info|
  "#{File.basename(info)} #{File.readlines(info).drop(1).map { |line| line[/\S+/] }.join(',')} #{Digest::MD5.file(info)}\n"
end
File.write("versions", "created_at: 2024-01-01T00:00:00Z\n---\n#{versions.join}")

# Usage: link-gems.rb FOLDER GEM... Makes FOLDER a gem path of links to these gems of Debian and all that they need.
# A theme that Debian lacks is made up: a layout, a style sheet, and the plugin that the real ones use.
require "fileutils"

folder, *names = ARGV
FileUtils.mkdir_p(%W[#{folder}/specifications #{folder}/gems])
themes, names = names.partition { |name| name.start_with?("jekyll-theme-") }

specs = names.map { |name| Gem::Specification.find_by_name(name) }
specs.each { |spec| specs.concat(spec.runtime_dependencies.map(&:to_spec) - specs) }
specs.reject(&:default_gem?).each do |spec|
  [spec.loaded_from, spec.full_gem_path, spec.extension_dir].select { |path| File.exist?(path) }.each do |path|
    link = folder + path.delete_prefix(spec.base_dir)
    FileUtils.mkdir_p(File.dirname(link))
    File.symlink(path, link)
  end
end

themes.each do |name|
  spec = Gem::Specification.new(name, "0.2.0") { |it| it.add_dependency("jekyll-seo-tag") }
  {
    "specifications/#{spec.spec_name}" => spec.to_ruby,
    "gems/#{spec.full_name}/_sass/#{name}.scss" => ".#{name} { margin: auto; }\n",
    "gems/#{spec.full_name}/assets/css/style.scss" => "---\n---\n@import \"#{name}\";\n",
    "gems/#{spec.full_name}/_layouts/default.html" => <<~HTML
      <!doctype html>
      {% seo %}
      <link rel="stylesheet" href="{{ '/assets/css/style.css?v=' | append: site.github.build_revision | relative_url }}">
      <main class="#{name}">{{ content }}</main>
    HTML
  }.each do |path, text|
    FileUtils.mkdir_p(File.dirname("#{folder}/#{path}"))
    File.write("#{folder}/#{path}", text)
  end
end

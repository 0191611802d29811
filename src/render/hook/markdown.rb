# Writes each page's Markdown source beside it, as Jekyll writes the site. It is loaded after jekyll.rb.

module HoneyctlMarkdown
  RAW_MARKER = /\{%-?\s*(?:end)?raw\s*-?%\}/n
  RAW_LINE = /^[ \t]*#{RAW_MARKER}[ \t]*\r?\n/n

  def write
    super
    markdown = find_converter_instance(Jekyll::Converters::Markdown)
    each_site_file do |item|
      next if item.is_a?(Jekyll::StaticFile) || !markdown.matches(item.extname)

      origin = item.is_a?(Jekyll::Document) ? item.path : in_source_dir(item.relative_path)
      page = item.destination(dest)
      beside = page.sub(/\.html\z/, ".md")
      next if beside == page || !File.file?(origin) || !File.file?(page) || File.exist?(beside)

      source = File.binread(origin)
      source = source.gsub(RAW_LINE, "").gsub(RAW_MARKER, "") if source.include?("{%")
      File.binwrite(beside, source)
    end
  end
end

Honeyctl.prepend_to("Jekyll::Site", HoneyctlMarkdown)

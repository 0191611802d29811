title: Hive notes
url: https://example.org
permalink: /posts/:title/
defaults:
  - scope: { path: "" }
    values: { layout: default }

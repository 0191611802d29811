title: Lab site
permalink: /:title/

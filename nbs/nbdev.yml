project:
  output-dir: _docs

website:
  title: "robust-regression"
  site-url: "/"
  description: "Regressions and classifiers for data of which a share may be adversarial"
  repo-branch: main
  repo-url: ""

format-links:
  - html
  - format: commonmark
    text: Markdown

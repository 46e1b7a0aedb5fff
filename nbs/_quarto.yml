project:
  type: website

format:
  html:
    theme: cosmo
    css: styles.css
    toc: true
    toc-depth: 3
    # Lines of code have up to 120 characters. On a narrow screen they scroll.
    code-overflow: scroll
    grid:
      sidebar-width: 220px
      body-width: 1000px
      margin-width: 160px
    # Browsers draw MathML themselves, so formulas need no network.
    html-math-method: mathml

website:
  page-navigation: true
  navbar:
    background: primary
    search: true
  sidebar:
    style: floating
    collapse-level: 1

metadata-files: [nbdev.yml, sidebar.yml]

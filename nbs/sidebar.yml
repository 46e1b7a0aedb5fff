website:
  sidebar:
    contents:
      - index.ipynb
      - section: Tutorials
        contents: tutorials/*.ipynb
      - section: Guides
        contents: guides/*.ipynb
      - evidence.ipynb
      - limits.ipynb
      - reference.ipynb
      - paper.ipynb
      - section: Families and moments
        contents: 01_families/*.ipynb
      - section: Filtering
        contents: 02_filtering/*.ipynb
      - section: The paper's solvers
        contents: 03_solvers/*.ipynb
      - section: The selection
        contents: 04_selection/*.ipynb
      - section: Wrong values
        contents: 04_cells/*.ipynb
      - section: The fit
        contents: 05_fit/*.ipynb
      - section: Reports
        contents: 06_report/*.ipynb
      - section: Estimators
        contents: 07_estimators/*.ipynb
      - section: Rows
        contents: 08_rows/*.ipynb
      - section: Inputs
        contents: 09_inputs/*.ipynb
      - section: Files
        contents: 10_files/*.ipynb
      - section: Commands
        contents: 11_commands/*.ipynb

# Hare and lynx pelts of 1900 to 1920, in thousands, from Hewitt (1921). Times are years since 1900.
format_version: 1
parameter_file: parameters.tsv
problems:
  - sbml_files: [model.xml]
    condition_files: [conditions.tsv]
    measurement_files: [measurements.tsv]
    observable_files: [observables.tsv]

from asktell_adapters.cli import main

main(prog_name="asktell")

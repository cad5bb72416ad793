from dgpe.cli.main import main

main()

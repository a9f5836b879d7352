from geosemi.cli import main

main()

from ddclang.cli import main

main()

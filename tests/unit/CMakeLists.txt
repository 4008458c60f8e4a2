flextx_suite(unit)

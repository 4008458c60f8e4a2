flextx_suite(nesting)

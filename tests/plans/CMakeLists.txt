flextx_suite(plans)

# The client libraries of the adapters in flextx_adapter_names. Their types are part of those adapters' APIs, so the
# installed package finds them this way too.
if(flextx_adapter_names)
  find_package(PkgConfig REQUIRED)
endif()
if("postgres" IN_LIST flextx_adapter_names)
  pkg_check_modules(FLEXTX_POSTGRES REQUIRED IMPORTED_TARGET GLOBAL libpq)
endif()
if("mysql" IN_LIST flextx_adapter_names)
  pkg_search_module(FLEXTX_MYSQL REQUIRED IMPORTED_TARGET GLOBAL ${FLEXTX_MYSQL_CLIENT})
endif()
if("sqlite" IN_LIST flextx_adapter_names)
  pkg_check_modules(FLEXTX_SQLITE REQUIRED IMPORTED_TARGET GLOBAL sqlite3>=3.37)
endif()

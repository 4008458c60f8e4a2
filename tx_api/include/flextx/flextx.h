/* All of flextx: the core, and each adapter with the header of its client library. */
#ifndef FLEXTX_FLEXTX_H
#define FLEXTX_FLEXTX_H

#include <flextx/config.h>

#if FLEXTX_WITH_POSTGRES
#include <flextx/postgres.h>
#endif
#if FLEXTX_WITH_MYSQL
#include <flextx/mysql.h>
#endif
#if FLEXTX_WITH_SQLITE
#include <flextx/sqlite.h>
#endif

#include <flextx/core.h>

#endif

/* What a TX program needs beyond the standard: its connections, and the reasons for failures.
 * In C++20 this brings in <flextx/flextx.hpp> too. */
#ifndef FLEXTX_FLEXTX_H
#define FLEXTX_FLEXTX_H

#include <flextx/export.h>
#include <libpq-fe.h>
#include <mysql.h>
#include <sqlite3.h>
#include <tx.h>

#ifdef __cplusplus
extern "C" {
#endif

/* The calling thread's connection to a configured resource. It stays valid from tx_open to tx_close, across
 * reconnects; do not close it. The child of a fork must ask again. Null if there is none of that name and
 * kind. */
FLEXTX_API PGconn* flextx_postgres(const char* resource);
FLEXTX_API MYSQL* flextx_mysql(const char* resource);
FLEXTX_API sqlite3* flextx_sqlite(const char* resource);

/* Why the calling thread's last failed call failed. Never null, and valid until its next call to flextx. */
FLEXTX_API const char* flextx_last_error(void);

#define FLEXTX_INFO 0    /* recovery has done some work */
#define FLEXTX_WARNING 1 /* something is unfinished, and flextx keeps trying */
#define FLEXTX_ERROR 2   /* something needs an operator */

/* Receives the messages that belong to no call, from any thread but one at a time. It must not call flextx.
 * Without a hook, or after a null one, warnings and errors go to stderr. */
typedef void (*flextx_diagnostics_hook)(int severity, const char* message, void* context);
FLEXTX_API void flextx_set_diagnostics(flextx_diagnostics_hook hook, void* context);

/* The built-in resource managers, for another transaction manager. The open string is the URL. */
struct xa_switch_t;
FLEXTX_API extern struct xa_switch_t flextx_postgres_switch;
FLEXTX_API extern struct xa_switch_t flextx_mysql_switch;
FLEXTX_API extern struct xa_switch_t flextx_sqlite_switch;

/* Under another transaction manager: the calling thread's connection for an rmid. Ask after each xa_start. */
FLEXTX_API PGconn* flextx_postgres_rm(int rmid);
FLEXTX_API MYSQL* flextx_mysql_rm(int rmid);
FLEXTX_API sqlite3* flextx_sqlite_rm(int rmid);

#ifdef __cplusplus
}
#endif

#if defined(__cplusplus) && __cplusplus >= 202002L
#include <flextx/flextx.hpp>
#endif

#endif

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
 * reconnects; do not close it. The child of a fork must ask again. One that is asked for in a transaction
 * that was joined or resumed, or is the gateway's, lasts only until that ends or leaves the thread. Null if
 * there is none of that name and kind. */
FLEXTX_API PGconn* flextx_postgres(const char* resource);
FLEXTX_API MYSQL* flextx_mysql(const char* resource);
FLEXTX_API sqlite3* flextx_sqlite(const char* resource);

/* A nested transaction can roll back alone, and its commit is provisional. These return TX codes. A child
 * that cannot commit is rolled back, with TX_ROLLBACK. */
FLEXTX_API int flextx_nested_begin(void);
FLEXTX_API int flextx_nested_commit(void);
FLEXTX_API int flextx_nested_rollback(void);

#define FLEXTX_TOKEN_SIZE 1024
#define FLEXTX_LAST_CALL 1 /* the callee's reply carries its vote, which saves a round trip */

/* For a request to another service: writes the token to send with it. flextx_end_call must follow, with the
 * token from the reply, or null if there is none. That gives TX_ROLLBACK if the transaction can now only roll
 * back. */
FLEXTX_API int flextx_call(const char* peer, long flags, char token[FLEXTX_TOKEN_SIZE]);
FLEXTX_API int flextx_end_call(const char* peer, const char* reply);
/* For the callee, instead of tx_begin and tx_commit. Ask for handles after each join. Send the reply's token
 * also after TX_ROLLBACK. */
FLEXTX_API int flextx_join(const char* token);
FLEXTX_API int flextx_reply(char token[FLEXTX_TOKEN_SIZE]);

/* Why the calling thread's last failed call failed. Never null, and valid until its next call to flextx. */
FLEXTX_API const char* flextx_last_error(void);

#define FLEXTX_SEVERITY_INFO 0    /* recovery has done some work */
#define FLEXTX_SEVERITY_WARNING 1 /* something is unfinished, and flextx keeps trying */
#define FLEXTX_SEVERITY_ERROR 2   /* something needs an operator */

/* No text is null. Later versions may add members at the end. */
typedef struct flextx_diagnostic {
  int severity;
  const char* event;       /* a word that a program can go by, such as "heuristic" */
  const char* transaction; /* the id of a transaction or a plan, or empty */
  const char* resource;    /* or empty */
  const char* message;
} flextx_diagnostic;

/* Receives the messages that belong to no call, from any thread but one at a time. It must not call flextx.
 * Without a hook, or after a null one, warnings and errors go to stderr. */
typedef void (*flextx_diagnostics_hook)(const flextx_diagnostic* diagnostic, void* context);
FLEXTX_API void flextx_set_diagnostics(flextx_diagnostics_hook hook, void* context);

/* The counters and histograms of the manager that this thread has opened, in Prometheus's text format. Valid
 * until the thread next calls this. Null if it has not called tx_open. */
FLEXTX_API const char* flextx_metrics(void);

/* The built-in resource managers, for another transaction manager. The open string is the URL. */
struct xa_switch_t;
FLEXTX_API extern struct xa_switch_t flextx_postgres_switch;
FLEXTX_API extern struct xa_switch_t flextx_mysql_switch;
FLEXTX_API extern struct xa_switch_t flextx_sqlite_switch;
/* flextx itself as one resource manager. The open string is the path of its configuration. */
FLEXTX_API extern struct xa_switch_t flextx_gateway_switch;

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

/* The adapter for PostgreSQL. */
#ifndef FLEXTX_POSTGRES_H
#define FLEXTX_POSTGRES_H

#include <flextx/core.h>
#include <libpq-fe.h>

#ifdef __cplusplus
extern "C" {
#endif

/* The calling thread's connection to a resource. It stays valid from tx_open to tx_close, across reconnects;
 * do not close it. The child of a fork must ask again. One that is asked for in a transaction that was joined
 * or resumed, or is the gateway's, lasts only until that ends or leaves the thread. Null if there is none of
 * that name and kind. */
FLEXTX_API PGconn* flextx_postgres(const char* resource);
/* Outside a transaction: makes the thread's later ones work on the application's own connection instead,
 * until tx_close or a null one. Returns a TX code. */
FLEXTX_API int flextx_use_postgres(const char* resource, PGconn* connection);

/* For another transaction manager. The open string is the URL. */
FLEXTX_API extern struct xa_switch_t flextx_postgres_switch;
/* Under that manager: the calling thread's connection for an rmid. Ask after each xa_start. */
FLEXTX_API PGconn* flextx_postgres_rm(int rmid);

#ifdef __cplusplus
}
#endif

#endif

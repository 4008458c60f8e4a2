/* The adapter for MySQL and MariaDB. */
#ifndef FLEXTX_MYSQL_H
#define FLEXTX_MYSQL_H

#include <flextx/core.h>
#include <mysql.h>

#ifdef __cplusplus
extern "C" {
#endif

/* The calling thread's connection to a resource. It stays valid from tx_open to tx_close, across reconnects;
 * do not close it. The child of a fork must ask again. One that is asked for in a transaction that was joined
 * or resumed, or is the gateway's, lasts only until that ends or leaves the thread. Null if there is none of
 * that name and kind. */
FLEXTX_API MYSQL* flextx_mysql(const char* resource);
/* Outside a transaction: makes the thread's later ones work on the application's own connection instead,
 * until tx_close or a null one. Returns a TX code. */
FLEXTX_API int flextx_use_mysql(const char* resource, MYSQL* connection);

/* For another transaction manager. The open string is the URL. */
FLEXTX_API extern struct xa_switch_t flextx_mysql_switch;
/* Under that manager: the calling thread's connection for an rmid. Ask after each xa_start. */
FLEXTX_API MYSQL* flextx_mysql_rm(int rmid);

#ifdef __cplusplus
}
#endif

#endif

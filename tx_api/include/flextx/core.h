/* What a TX program needs beyond the standard, without the header of any database's client library.
 * In C++20 this brings in <flextx/core.hpp> too. */
#ifndef FLEXTX_CORE_H
#define FLEXTX_CORE_H

#include <flextx/export.h>
#include <tx.h>

#ifdef __cplusplus
extern "C" {
#endif

#define FLEXTX_ISOLATION_DEFAULT 0 /* of the configuration, or else of each database */
#define FLEXTX_READ_UNCOMMITTED 1
#define FLEXTX_READ_COMMITTED 2
#define FLEXTX_REPEATABLE_READ 3
#define FLEXTX_SERIALIZABLE 4 /* across the databases, as is the next */
#define FLEXTX_SNAPSHOT 5

/* Zero or null in a member means what tx_begin does. */
typedef struct flextx_options {
  long timeout_ms;
  int isolation;
  int read_only;
  const char* key; /* of two transactions with the same key, at most one commits */
  const char* label;
} flextx_options;

/* From flextx_begin or tx_commit: a transaction with that key has committed, so this one has not. */
#define FLEXTX_ALREADY_COMMITTED (-20)

/* tx_begin with options. */
FLEXTX_API int flextx_begin(const flextx_options* options);
/* 1 if a transaction with that key has committed. After 0, none that has begun ever will. Else a TX error
 * code. */
FLEXTX_API int flextx_has_committed(const char* key);
/* Of the thread's transaction or, outside one, of its last. Empty if it has had none. Valid until the thread
 * next calls this. */
FLEXTX_API const char* flextx_transaction_id(void);
/* 1 if the thread's last transaction has lost to another, so that it may well succeed if it is tried again.
 */
FLEXTX_API int flextx_is_retryable(void);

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

/* A stretch of a transaction's time; docs/tracing.md has the names. No text is null. */
typedef struct flextx_span {
  const char* name;
  int parent;         /* the index of an earlier span, or -1 for the first, which is the whole transaction */
  long long start_ns; /* since 1970 */
  long long end_ns;
  const char* resource; /* or empty */
  const char* error;    /* or empty */
} flextx_span;

/* Later versions may add members at the end. */
typedef struct flextx_trace {
  const char* transaction; /* its id */
  const char* label;       /* or empty */
  const char* outcome;     /* "committed", "rolled_back" or "unknown" */
  const flextx_span* spans;
  int span_count;
} flextx_trace;

/* Receives the spans of each transaction that begins from now on, on the thread that ends it, and so from
 * several threads at once. It must not call flextx or throw. A null hook ends the tracing. */
typedef void (*flextx_trace_hook)(const flextx_trace* trace, void* context);
FLEXTX_API void flextx_set_tracing(flextx_trace_hook hook, void* context);

/* The counters and histograms of the manager that this thread has opened, in Prometheus's text format. Valid
 * until the thread next calls this. Null if it has not called tx_open. */
FLEXTX_API const char* flextx_metrics(void);

struct xa_switch_t;
/* flextx itself as one resource manager. The open string is the path of its configuration. */
FLEXTX_API extern struct xa_switch_t flextx_gateway_switch;

#ifdef __cplusplus
}
#endif

#if defined(__cplusplus) && __cplusplus >= 202002L
#include <flextx/core.hpp>
#endif

#endif

/* The X/Open TX interface between an application and its transaction manager. All state is per thread. */
#ifndef TX_H
#define TX_H

#include <flextx/export.h>
#include <flextx/xid.h>

#ifdef __cplusplus
extern "C" {
#endif

#define TX_H_VERSION 0

typedef long COMMIT_RETURN;
#define TX_COMMIT_COMPLETED 0
#define TX_COMMIT_DECISION_LOGGED 1

typedef long TRANSACTION_CONTROL;
#define TX_UNCHAINED 0
#define TX_CHAINED 1

typedef long TRANSACTION_TIMEOUT; /* in seconds; 0 for none */

typedef long TRANSACTION_STATE;
#define TX_ACTIVE 0
#define TX_TIMEOUT_ROLLBACK_ONLY 1
#define TX_ROLLBACK_ONLY 2

struct tx_info_t {
  XID xid;
  COMMIT_RETURN when_return;
  TRANSACTION_CONTROL transaction_control;
  TRANSACTION_TIMEOUT transaction_timeout;
  TRANSACTION_STATE transaction_state;
};
typedef struct tx_info_t TXINFO;

#define TX_NOT_SUPPORTED 1
#define TX_OK 0
#define TX_OUTSIDE (-1)        /* a resource has local work open */
#define TX_ROLLBACK (-2)       /* rolled back instead of committed */
#define TX_MIXED (-3)          /* partly committed and partly rolled back */
#define TX_HAZARD (-4)         /* the outcome is unknown, and may be mixed */
#define TX_PROTOCOL_ERROR (-5) /* called in the wrong state; nothing changed */
#define TX_ERROR (-6)          /* may work if tried again */
#define TX_FAIL (-7)           /* will not work if tried again */
#define TX_EINVAL (-8)
#define TX_COMMITTED (-9) /* committed instead of rolled back */

/* In chained mode: the outcome, and the next transaction could not begin. */
#define TX_NO_BEGIN (-100)
#define TX_ROLLBACK_NO_BEGIN (TX_ROLLBACK + TX_NO_BEGIN)
#define TX_MIXED_NO_BEGIN (TX_MIXED + TX_NO_BEGIN)
#define TX_HAZARD_NO_BEGIN (TX_HAZARD + TX_NO_BEGIN)
#define TX_COMMITTED_NO_BEGIN (TX_COMMITTED + TX_NO_BEGIN)

FLEXTX_API int tx_open(void);
FLEXTX_API int tx_close(void);
FLEXTX_API int tx_begin(void);
FLEXTX_API int tx_commit(void);
FLEXTX_API int tx_rollback(void);
/* Returns 1 in a transaction and 0 outside one. `info` may be null. */
FLEXTX_API int tx_info(TXINFO* info);
FLEXTX_API int tx_set_commit_return(COMMIT_RETURN when_return);
FLEXTX_API int tx_set_transaction_control(TRANSACTION_CONTROL control);
FLEXTX_API int tx_set_transaction_timeout(TRANSACTION_TIMEOUT timeout);

#ifdef __cplusplus
}
#endif

#endif

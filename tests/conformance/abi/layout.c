/* Compiles only if <xa.h> and <tx.h> agree with X/Open. A program built with another vendor's headers depends
 * on every line. */
#include <stddef.h>
#include <tx.h>
#include <xa.h>

/* C99 has no static assertion. */
#define HOLDS(condition) extern char holds[(condition) ? 1 : -1]
#define WORD sizeof(long)
#define ENTRY(name, index) (offsetof(struct xa_switch_t, xa_##name##_entry) == 32 + (2 + (index)) * WORD)

/* Layouts */
HOLDS(offsetof(XID, formatID) == 0 && offsetof(XID, gtrid_length) == WORD);
HOLDS(offsetof(XID, bqual_length) == 2 * WORD && offsetof(struct xid_t, data) == 3 * WORD);
HOLDS(offsetof(struct xa_switch_t, name) == 0 && offsetof(struct xa_switch_t, flags) == 32);
HOLDS(offsetof(struct xa_switch_t, version) == 32 + WORD);
HOLDS(ENTRY(open, 0) && ENTRY(close, 1) && ENTRY(start, 2) && ENTRY(end, 3) && ENTRY(rollback, 4));
HOLDS(ENTRY(prepare, 5) && ENTRY(commit, 6) && ENTRY(recover, 7) && ENTRY(forget, 8) && ENTRY(complete, 9));
HOLDS(offsetof(struct tx_info_t, xid) == 0 && offsetof(TXINFO, when_return) == sizeof(XID));
HOLDS(offsetof(TXINFO, transaction_control) == sizeof(XID) + WORD);
HOLDS(offsetof(TXINFO, transaction_timeout) == sizeof(XID) + 2 * WORD);
HOLDS(offsetof(TXINFO, transaction_state) == sizeof(XID) + 3 * WORD);
HOLDS(WORD != 8 || (sizeof(XID) == 152 && sizeof(struct xa_switch_t) == 128 && sizeof(TXINFO) == 184));

/* Limits */
HOLDS(XIDDATASIZE == 128 && MAXGTRIDSIZE == 64 && MAXBQUALSIZE == 64 && RMNAMESZ == 32);
HOLDS(MAXINFOSIZE == 256);

/* Flags */
HOLDS(TMNOFLAGS == 0 && TMREGISTER == 1 && TMNOMIGRATE == 2 && TMUSEASYNC == 4 && TMASYNC == 0x80000000);
HOLDS(TMONEPHASE == 0x40000000 && TMFAIL == 0x20000000 && TMNOWAIT == 0x10000000 && TMRESUME == 0x08000000);
HOLDS(TMSUCCESS == 0x04000000 && TMSUSPEND == 0x02000000 && TMSTARTRSCAN == 0x01000000);
HOLDS(TMENDRSCAN == 0x00800000 && TMMULTIPLE == 0x00400000 && TMJOIN == 0x00200000);
HOLDS(TMMIGRATE == 0x00100000);

/* Results of XA */
HOLDS(XA_RBBASE == 100 && XA_RBROLLBACK == 100 && XA_RBCOMMFAIL == 101 && XA_RBDEADLOCK == 102);
HOLDS(XA_RBINTEGRITY == 103 && XA_RBOTHER == 104 && XA_RBPROTO == 105 && XA_RBTIMEOUT == 106);
HOLDS(XA_RBTRANSIENT == 107 && XA_RBEND == 107 && XA_OK == 0 && XA_RDONLY == 3 && XA_RETRY == 4);
HOLDS(XA_HEURMIX == 5 && XA_HEURRB == 6 && XA_HEURCOM == 7 && XA_HEURHAZ == 8 && XA_NOMIGRATE == 9);
HOLDS(XAER_ASYNC == -2 && XAER_RMERR == -3 && XAER_NOTA == -4 && XAER_INVAL == -5 && XAER_PROTO == -6);
HOLDS(XAER_RMFAIL == -7 && XAER_DUPID == -8 && XAER_OUTSIDE == -9 && TM_JOIN == 2 && TM_RESUME == 1);
HOLDS(TM_OK == 0 && TMER_TMERR == -1 && TMER_INVAL == -2 && TMER_PROTO == -3);

/* Settings and states of TX */
HOLDS(TX_H_VERSION == 0 && TX_COMMIT_COMPLETED == 0 && TX_COMMIT_DECISION_LOGGED == 1 && TX_UNCHAINED == 0);
HOLDS(TX_CHAINED == 1 && TX_ACTIVE == 0 && TX_TIMEOUT_ROLLBACK_ONLY == 1 && TX_ROLLBACK_ONLY == 2);

/* Results of TX */
HOLDS(TX_NOT_SUPPORTED == 1 && TX_OK == 0 && TX_OUTSIDE == -1 && TX_ROLLBACK == -2 && TX_MIXED == -3);
HOLDS(TX_HAZARD == -4 && TX_PROTOCOL_ERROR == -5 && TX_ERROR == -6 && TX_FAIL == -7 && TX_EINVAL == -8);
HOLDS(TX_COMMITTED == -9 && TX_NO_BEGIN == -100 && TX_ROLLBACK_NO_BEGIN == -102);
HOLDS(TX_MIXED_NO_BEGIN == -103 && TX_HAZARD_NO_BEGIN == -104 && TX_COMMITTED_NO_BEGIN == -109);

/* Types and signatures. To declare a name again with another type, or another linkage, is an error. */
extern long a_long;
extern COMMIT_RETURN a_long;
extern TRANSACTION_CONTROL a_long;
extern TRANSACTION_TIMEOUT a_long;
extern TRANSACTION_STATE a_long;

#ifdef __cplusplus
extern "C" {
#endif
int tx_open(void), tx_close(void), tx_begin(void), tx_commit(void), tx_rollback(void), tx_info(TXINFO*);
int tx_set_commit_return(long), tx_set_transaction_control(long), tx_set_transaction_timeout(long);
int ax_reg(int, XID*, long), ax_unreg(int, long);

int by_info(char*, int, long), by_xid(XID*, int, long);
int scan(XID*, long, int, long), await(int*, int*, int, long);
#ifdef __cplusplus
}
#endif

struct xa_switch_t entries = {"",     0,      0,      by_info, by_info, by_xid, by_xid,
                              by_xid, by_xid, by_xid, scan,    by_xid,  await};

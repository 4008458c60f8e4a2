/* Stands in for a vendor's xa.h. GUARD_XIDDATASIZE and GUARD_XID_T_TYPE say which symbol guards its XID. With
 * neither it is like Berkeley DB's: the XID is unguarded, and the file's own guard is not XA_H. */
#if defined(GUARD_XIDDATASIZE) || defined(GUARD_XID_T_TYPE)
#ifdef XA_H
#error "nothing but xa.h may define XA_H, or the vendor's header is skipped"
#endif
#define XA_H
#endif

#if !(defined(GUARD_XIDDATASIZE) && defined(XIDDATASIZE)) && \
    !(defined(GUARD_XID_T_TYPE) && defined(XID_T_TYPE))
#ifdef GUARD_XID_T_TYPE
#define XID_T_TYPE
#endif
#define XIDDATASIZE 128
#define MAXGTRIDSIZE 64
#define MAXBQUALSIZE 64
struct xid_t {
  long formatID, gtrid_length, bqual_length;
  char data[XIDDATASIZE];
};
typedef struct xid_t XID;
#endif

#define RMNAMESZ 32
#define MAXINFOSIZE 256
#define TMNOFLAGS 0x00000000L
#define XA_OK 0

struct xa_switch_t {
  char name[RMNAMESZ];
  long flags, version;
  int (*xa_open_entry)(char*, int, long);
  int (*xa_close_entry)(char*, int, long);
  int (*xa_start_entry)(XID*, int, long);
  int (*xa_end_entry)(XID*, int, long);
  int (*xa_rollback_entry)(XID*, int, long);
  int (*xa_prepare_entry)(XID*, int, long);
  int (*xa_commit_entry)(XID*, int, long);
  int (*xa_recover_entry)(XID*, long, int, long);
  int (*xa_forget_entry)(XID*, int, long);
  int (*xa_complete_entry)(int*, int*, int, long);
};

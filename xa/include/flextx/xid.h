/* The transaction identifier that <xa.h> and <tx.h> share. */
#ifndef FLEXTX_XID_H
#define FLEXTX_XID_H

/* Vendors' headers guard this block with one symbol or the other. Test both and define both. */
#if !defined(XIDDATASIZE) && !defined(XID_T_TYPE)
#define XIDDATASIZE 128
#define XID_T_TYPE

struct xid_t {
  long formatID;     /* -1 in the null XID */
  long gtrid_length; /* 1 to 64 */
  long bqual_length; /* 1 to 64 */
  char data[XIDDATASIZE];
};
typedef struct xid_t XID;
#endif

#ifndef MAXGTRIDSIZE
#define MAXGTRIDSIZE 64
#endif
#ifndef MAXBQUALSIZE
#define MAXBQUALSIZE 64
#endif

#endif

"""Registration of each slice within its plane. Importing its modules compiles their kernels."""

apt_install nginx-light docker-registry openssl curl

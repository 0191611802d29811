# The benchmark's job for Ansible: a hook, 13 scripts, and a configuration through sudo.
- hosts: all
  gather_facts: false
  vars:
    ansible_python_interpreter: /usr/bin/python3
    ansible_become_password: "{{ lookup('env', 'HONEYCTL_SUDO_PASSWORD') }}"
  tasks:
    - ansible.builtin.copy:
        src: "{{ lookup('env', 'HOOK') }}"
        dest: /home/ops/ansible/post-receive
        mode: "0755"
    - ansible.builtin.copy:
        src: "{{ lookup('env', 'SCRIPTS') }}/"
        dest: /home/ops/ansible/scripts/
    - ansible.builtin.copy:
        src: "{{ lookup('env', 'CONFIGURATION') }}"
        dest: /etc/ansible/configuration.nix
      become: true

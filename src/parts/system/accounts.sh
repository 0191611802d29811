# shellcheck shell=bash
# Users, groups and passwords that were set by hand. With `users.mutableUsers = false` a new system erases them, and
# no switch back would know what they were.
#
# Reads: /etc/passwd, /etc/group and /etc/shadow.
# Owns: the deploy's `accounts`, until it closes; in an undo, the lines that the trial changed.

# shellcheck source=src/engine/guard/deploy.sh
. "${BASH_SOURCE[0]%/*}/deploy.sh"

ACCOUNTS=(group passwd shadow)

save_accounts() {
  mkdir -p "$txn/accounts"
  cp -L "${ACCOUNTS[@]/#//etc/}" "$txn/accounts/"
}

# Until this, an undo has no business with them.
risk_accounts() {
  : >"$txn/accounts/at-risk"
  sync "$txn/accounts"
}

# What the activation made of them. A line that changes after this was changed by somebody else.
note_trial_accounts() {
  local name
  for name in "${ACCOUNTS[@]}"; do printf '%s\n' "$(<"/etc/$name")" >"$txn/accounts/$name.trial"; done
  sync "$txn"/accounts/*.trial "$txn/accounts"
}

restore_accounts() {
  local name file trial lines
  [[ -e $txn/accounts/at-risk ]] || return 0
  for name in "${ACCOUNTS[@]}"; do
    file=$(readlink -f "/etc/$name") trial=$txn/accounts/$name.trial
    [[ -s $trial ]] || trial=$file
    lines=$(awk -F : '
      side == "before" { before[$1] = $0; order[++names] = $1 }
      side == "trial" { trial[$1] = $0 }
      side == "now" { has[$1]; print (($1 in before) && $0 == trial[$1] ? before[$1] : $0) }
      END { for (n = 1; n <= names; n++) if (!(order[n] in has) && trial[order[n]] == "") print before[order[n]] }
    ' side=before "$txn/accounts/$name" side=trial "$trial" side=now "$file")
    [[ $lines != "$(<"$file")" ]] || continue
    # Where the file is mounted read-only, its users are declared ones, and the switch brings them back.
    [[ -w $file ]] || continue
    cp -p "$file" "$file.honeyctl"
    printf '%s\n' "$lines" >"$file.honeyctl"
    sync "$file.honeyctl"
    mv -f "$file.honeyctl" "$file"
  done
}

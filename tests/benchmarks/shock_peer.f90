! The travelling shock for eBACOLI: the peer of in_time.py.
! It reads eps and a tolerance, and prints the processor time and the largest error at ten times.
module shock
  implicit none
  real(8) :: eps
contains
  elemental real(8) function exact(x, t)
    real(8), intent(in) :: x, t
    exact = 0.5d0 - 0.5d0*tanh((x - 0.5d0*t - 0.25d0)/(4*eps))
  end function

  real(8) function rate(x, t)
    real(8), intent(in) :: x, t
    rate = exact(x, t)*(1 - exact(x, t))/(4*eps)
  end function

  subroutine equation(t, x, u, ux, uxx, ut, n)
    integer :: n
    real(8) :: t, x, u, ux, uxx, ut
    ut = eps*uxx - u*ux
  end subroutine

  subroutine partials(t, x, u, ux, uxx, by_u, by_ux, by_uxx, n)
    integer :: n
    real(8) :: t, x, u, ux, uxx, by_u, by_ux, by_uxx
    by_u = -ux; by_ux = -u; by_uxx = eps
  end subroutine

  subroutine left(t, u, ux, defect, n)
    integer :: n
    real(8) :: t, u, ux, defect
    defect = u - exact(0d0, t)
  end subroutine

  subroutine right(t, u, ux, defect, n)
    integer :: n
    real(8) :: t, u, ux, defect
    defect = u - exact(1d0, t)
  end subroutine

  subroutine left_partials(t, u, ux, by_u, by_ux, by_t, n)
    integer :: n
    real(8) :: t, u, ux, by_u, by_ux, by_t
    by_u = 1; by_ux = 0; by_t = -rate(0d0, t)
  end subroutine

  subroutine right_partials(t, u, ux, by_u, by_ux, by_t, n)
    integer :: n
    real(8) :: t, u, ux, by_u, by_ux, by_t
    by_u = 1; by_ux = 0; by_t = -rate(1d0, t)
  end subroutine

  subroutine initial(x, u, n)
    integer :: n
    real(8) :: x, u
    u = exact(x, 0d0)
  end subroutine
end module

program peer
  use shock
  use ebacoli95_mod
  implicit none
  type(ebacoli95_sol) :: sol
  real(8) :: tol, began, ended, seconds, error, x(401), u(1, 401)
  integer :: i, k
  read (*, *) eps, tol
  call ebacoli95_init(sol, 1, 1, [0d0, 1d0], atol=[tol], rtol=[tol], kcol=6, dirichlet=1)
  seconds = 0; error = 0
  do k = 1, 10
    call cpu_time(began)
    call ebacoli95(sol, k/10d0, equation, left, right, initial, partials, left_partials, right_partials)
    call cpu_time(ended)
    if (sol%idid <= 0) error stop "eBACOLI failed"
    seconds = seconds + ended - began
    x = [(0.25d0 + k/20d0 + i*eps/4, i=-200, 200)]
    x = min(max(x, 0d0), 1d0)
    call ebacoli95_vals(sol, x, u)
    error = max(error, maxval(abs(u(1, :) - exact(x, k/10d0))))
  end do
  print *, seconds, error
end program
